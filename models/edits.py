"""Changes to the stage block: running a user's, and the ones that are built in."""

import logging
import re
import sysconfig
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr.relational_expr import RelationalExpression

from ..scenarios import InputError
from .problem import ByAsset, Problem, by_asset


def _refuse_reused_names(record: logging.LogRecord) -> bool:
    """Pyomo only logs that a name was assigned twice, and drops the first component."""
    if reused := re.match(r"Implicitly replacing the Component attribute (\S+)", record.getMessage()):
        raise ValueError(f"the stage has '{reused[1]}' already; choose another name, or index one Constraint")
    return False


def apply_edit(edit: Callable[[pyo.Block], object], stage: pyo.Block) -> None:
    try:
        with LoggingIntercept(module="pyomo"):  # it logs an error before raising it
            logging.getLogger("pyomo").handlers[0].addFilter(_refuse_reused_names)
            returned = edit(stage)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{blame(error)} (in the edit of period {stage.period})") from error
    # Pyomo accepts each of these without a word, and none of them constrains anything.
    for name, value in {"what it returns": returned, **vars(stage)}.items():
        if isinstance(value, RelationalExpression):
            raise InputError(f"in an edit, {name} is a bare relation; write stage.name = pyo.Constraint(expr=...)")
    for variable in (*stage.holding.values(), *stage.buy.values(), *stage.sell.values(), stage.cash):
        if variable.value is not None and not variable.fixed:
            raise InputError(f"an edit assigns to {variable.name}, which has no effect; use .fix() or a Constraint")


def blame(error: BaseException) -> str:
    """An exception in a user's code as one message, with the last line of theirs that ran."""
    message = f"{type(error).__name__}: " + str(error).strip().split("\n")[0]
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    foreign = (
        *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
        str(Path(__file__).parent),
        "<frozen",
    )
    frames = traceback.extract_tb(error.__traceback__)[1:]
    if own := [frame for frame in frames if not frame.filename.startswith(foreign)]:
        return f"{own[-1].filename}, line {own[-1].lineno}: {message}"
    return message


@dataclass(frozen=True)
class Group:
    """Limits on the joint weight of some assets."""

    assets: Sequence[str]
    min_weight: float = 0.0
    max_weight: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Limits:
    """An edit for the usual limits. Weights are shares of wealth after trading."""

    min_weight: ByAsset = 0.0
    max_weight: ByAsset = 1.0
    groups: Mapping[str, Group] = field(default_factory=dict)
    min_cash: float = 0.0  # a weight
    max_turnover: float | None = None  # purchases plus sales, as a share of wealth before trading

    def _check(self, assets: Sequence[str]) -> None:
        weights = [*by_asset("min_weight", self.min_weight, assets), *by_asset("max_weight", self.max_weight, assets)]
        for name, group in self.groups.items():
            if not by_asset(f"group '{name}'", dict.fromkeys(group.assets, 1), assets).any():
                raise InputError(f"group '{name}' is empty; list its assets")
            weights += [group.min_weight, group.max_weight]
        for weight in (*weights, self.min_cash):
            if not 0 <= weight <= 1:
                raise InputError(f"a weight limit is {weight:g}; give one from 0 to 1, 0.25 for 25%")

    def __call__(self, stage: pyo.Block) -> None:
        self._check(assets := list(stage.assets))
        stage.wealth_after = pyo.Var()
        stage.valuation_after = pyo.Constraint(expr=stage.wealth_after == sum(stage.holding.values()) + stage.cash)
        held = dict(stage.holding.items())
        lowest = by_asset("min_weight", self.min_weight, assets, 0)
        highest = by_asset("max_weight", self.max_weight, assets, 1)
        _limit_weights(stage, "weight", held, lowest.tolist(), highest.tolist())

        groups = self.groups.values()
        held = {name: sum(held[a] for a in dict.fromkeys(g.assets)) for name, g in self.groups.items()}
        _limit_weights(stage, "group", held, [g.min_weight for g in groups], [g.max_weight for g in groups])

        if self.min_cash:
            stage.min_cash = pyo.Constraint(expr=stage.cash >= self.min_cash * stage.wealth_after)
        if self.max_turnover is not None:
            traded = sum(stage.buy.values()) + sum(stage.sell.values())
            stage.max_turnover = pyo.Constraint(expr=traded <= self.max_turnover * stage.wealth)


def _limit_weights(
    stage: pyo.Block, kind: str, held: Mapping[str, pyo.Var], lowest: list[float], highest: list[float]
) -> None:
    floors, caps = pyo.Constraint(list(held)), pyo.Constraint(list(held))
    stage.add_component(f"min_{kind}", floors)
    stage.add_component(f"max_{kind}", caps)
    for (name, amount), low, high in zip(held.items(), lowest, highest, strict=True):
        if low > 0:
            floors[name] = amount >= low * stage.wealth_after
        if high < 1:
            caps[name] = amount <= high * stage.wealth_after


def carry_cvar_threshold(stage: pyo.Block, problem: Problem) -> None:
    """Mean-CVaR's threshold η is chosen today, earns its own value, and comes off final wealth."""
    threshold = stage.carry("cvar_threshold")
    stage.states[-1] = threshold._replace(worth=-1.0)
    if stage.period > 0:
        stage.cvar_carried = pyo.Constraint(expr=threshold.after == threshold.before)
        return
    # The best η is a quantile of final wealth, so these bounds cut nothing off; they keep LPs bounded.
    threshold.after.bounds = (float(min(problem._flows[-1], 0) / problem.wealth), problem._richest(problem.periods))
    stage.cvar_reward = pyo.Objective(expr=threshold.after, sense=pyo.maximize)
