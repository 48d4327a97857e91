"""The simple rules that a policy is compared with. Each chooses only a mix, and perhaps the spending.

The rest of a rival's decision, such as spending or a contribution, is what the solved policy's stage problem decides
from the rival's own state. A rival keeps the period's limits: where they forbid its mix, it holds the nearest one.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ...models.curves import HyperbolicCurve
from ...models.edits import blame
from ...models.household import DEFERRED, EXEMPT
from ...models.objective import WEALTH, Objective, UtilityTerm
from ...scenarios import InputError
from ...scenarios.errors import nearest
from ...scenarios.grid import Blend
from ..lp.compiled import Compiled
from ..lp.stage import Stage
from ..portfolio.columns import account_columns
from ..portfolio.compiling import with_changed_stages
from ..portfolio.deciding import Decider
from ..portfolio.hints import hints_for
from ..portfolio.steering import Shunned, mix_of
from ..runtime.records import groups_of
from ..simulation.simulator import Nodes
from ..values.certainty_cuts import CertaintyCuts
from ..values.utility_cuts import UtilityCuts
from .course import Course

# On the scale of `Steering`, each of these outweighs any tax on the source before it, and less than a cut in spending.
_OF_A_WITHDRAWAL, _OF_A_CONVERSION = {DEFERRED: 10.0, EXEMPT: 60.0}, 1000.0
_KNOTS = 24  # where only spending is to be decided, it is solved for so many amounts of wealth, and interpolated


class Choice(NamedTuple):
    """What a rival chooses at some nodes. Each array broadcasts to a row for each node."""

    mix: Any  # (nodes, assets) the weights after trading; NaN for no trades, or None for those of the stage problem
    spending: Any = math.nan  # (nodes,) in multiples of initial wealth; NaN for what the stage problem decides


Chooser: TypeAlias = Callable[[Course, int, Nodes], Choice]
Rest: TypeAlias = Callable[[Course, int, Nodes], np.ndarray]  # gives decisions that have the choices which are kept


@dataclass(frozen=True)
class Rival:
    """A rule that steers each decision toward its own choice."""

    decider: Decider
    choose: Chooser
    rest: Rest | None = None  # by default, the stage problem
    shunned: Shunned | None = None

    def __call__(self, course: Course, date: int, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        model, count = self.decider.model, len(nodes.row)
        if date == model.problem.periods:  # nothing is traded at the horizon
            return self.decider.decide(date, course.where[date], nodes.before)
        stage, (mix, spending) = model.stages[date], self.choose(course, date, nodes)
        spent = stage.after[model.dynamics.consumed]
        open_choices = np.setdiff1d(self.decider.steering(stage).kept, [] if np.isnan(spending).any() else spent)
        reference = np.zeros((count, len(stage.lower)))
        if len(open_choices) or mix is None:
            reference = (self.rest or self._by_the_stage_problem)(course, date, nodes)
        spending = np.broadcast_to(spending, count)[:, None]
        reference[:, spent] = np.where(np.isnan(spending), reference[:, spent], spending)
        for column in spent:
            reference[:, column] = np.clip(reference[:, column], *stage.range_of(column))
        mix = mix_of(stage, reference) if mix is None else np.broadcast_to(mix, (count, len(model.problem.assets)))
        return self.decider.steered(date, nodes.row, nodes.before, mix, reference, self.shunned), np.zeros(count, bool)

    def _by_the_stage_problem(self, course: Course, date: int, nodes: Nodes) -> np.ndarray:
        decider, dynamics, stage = self.decider, self.decider.model.dynamics, self.decider.model.stages[date]
        spent = stage.after[dynamics.consumed]
        if len(dynamics.names) > dynamics.funds.stop or not np.array_equal(decider.steering(stage).kept, spent):
            return decider.decide(date, Blend.of_states(nodes.row), nodes.before)[0]
        wealth, knots = dynamics.total_money(nodes.before), []
        by_row = [members[np.argsort(wealth[members])] for _, members in groups_of(nodes.row)]
        for members in by_row:  # the poorest nodes count most in utility, so knots are densest at the ends
            knots.append(
                members[np.unique((len(members) - 1) * (1 - np.cos(np.linspace(0, np.pi, _KNOTS))) // 2).astype(int)]
            )
        solved, reference = np.concatenate(knots), np.zeros((len(wealth), len(stage.lower)))
        reference[solved] = decider.decide(date, Blend.of_states(nodes.row[solved]), nodes.before[solved])[0]
        for members, known in zip(by_row, knots, strict=True):
            reference[members, spent[0]] = np.interp(wealth[members], wealth[known], reference[known, spent[0]])
        return reference


def always(mix: Any, spending: float = math.nan) -> Chooser:
    """Return the chooser of the same mix and spending at every decision. A mix of NaN never trades."""
    return lambda course, date, nodes: Choice(mix, spending)


def usual_order(decider: Decider) -> Rival:
    """Return the rival that never converts, and empties the taxable account, then deferred ones, then exempt ones."""
    kinds = [account.kind for account in decider.model.problem.accounts.values()]

    def shunned(stage: Stage) -> dict[int, float]:
        columns = account_columns(stage)
        withdrawals = {column: _OF_A_WITHDRAWAL[kind] for column, kind in zip(columns.withdrawal, kinds, strict=True)}
        return withdrawals | dict.fromkeys(columns.conversion.values(), _OF_A_CONVERSION)

    return Rival(decider, always(None), shunned=shunned)


def myopic(decider: Decider) -> Chooser | None:
    """Return the chooser of the mix that has the highest utility of wealth a period later, after costs.

    Return None for a problem whose utility is not one of a single amount of wealth.
    """
    objective = decider.model.objective
    if decider.model.problem.utility is None or (objective.needs_tree and objective.concave):
        return None
    model = with_changed_stages(decider.model, lambda stage: {"reward": 0 * stage.reward})

    def choose(course: Course, date: int, nodes: Nodes) -> Choice:
        short = _ending_after(model, date)
        function = (CertaintyCuts if isinstance(short.curve, HyperbolicCurve) else UtilityCuts)(short, [1])
        columns = type(decider)(function, decider.tolerance).decide(date, course.where[date], nodes.before)[0]
        return Choice(mix_of(model.stages[date], columns))

    return choose


def _ending_after(model: Compiled, period: int) -> Compiled:
    """Return a model that ends with a period, and whose objective is the utility of wealth at that period's end."""
    term = UtilityTerm(WEALTH, np.eye(1, model.periods, period)[0], np.ones(model.dynamics.money.stop), on_arrival=True)
    data = model.data.with_other_objective(Objective(model.objective.utility, (term,), risk=model.objective.risk))
    return dataclasses.replace(
        model, data=data, variants=model.variants[: period + 1], hints=hints_for(data, model.dynamics)
    )


class Situation(NamedTuple):
    """What a user's rule knows at one decision. `evaluate` describes the fields."""

    period: int
    wealth: float
    holdings: dict[str, float]
    cash: float
    states: dict[str, float]
    state: str | None
    predictors: dict[str, float]


def users_chooser(model: Compiled, name: str, function: Callable[[Situation], Mapping[str, float] | None]) -> Chooser:
    """Return the chooser that asks a user's function at each node."""
    dynamics, assets, unit = model.dynamics, model.problem.assets, model.problem.wealth
    carried, places = dynamics.names[dynamics.carried], {asset: place for place, asset in enumerate(assets)}
    places |= {"cash": -2} | ({"spending": -1} if model.objective.spends else {})

    def ask(situation: Situation) -> np.ndarray:
        """Return the weights of the assets and of cash, and then the spending."""
        try:
            answer = function(situation)
        except Exception as error:
            raise InputError(f"{blame(error)} (in the rule '{name}', in period {situation.period})") from error
        if not isinstance(answer, Mapping | pd.Series | None):
            raise InputError(f"the rule '{name}' returned a {type(answer).__name__}; return weights by asset, or None")
        row = np.full(len(assets) + 2, np.nan)
        for key, value in ({} if answer is None else answer).items():
            if key not in places:
                raise InputError(f"the rule '{name}' returned '{key}', which is unknown; {nearest(str(key), places)}")
            if not (
                isinstance(value, Real) and math.isfinite(value) and (key == "spending" or abs(float(value)) <= 10)
            ):
                raise InputError(f"the rule '{name}' returned {value!s:.20} for '{key}'; give a share, 0.6 for 60%")
            row[places[key]] = value
        return row

    def choose(course: Course, date: int, nodes: Nodes) -> Choice:
        rows = []
        for path, (markov, before) in enumerate(zip(model.markov_names(date, nodes.row), nodes.before, strict=True)):
            *held, cash = (unit * before[dynamics.money]).tolist()
            states = dict(zip(carried, before[dynamics.carried].tolist(), strict=True))
            predictors = {key: float(values[path, date]) for key, values in course.predictors.items()}
            rows.append(
                ask(
                    Situation(
                        date, sum(held) + cash, dict(zip(assets, held, strict=True)), cash, states, markov, predictors
                    )
                )
            )
        weights, spending = np.array(rows)[:, :-1], np.array(rows)[:, -1]
        if (np.abs(np.nansum(weights, axis=1) - 1)[~np.isnan(weights[:, -1])] > 1e-6).any():
            raise InputError(
                f"the rule '{name}' gave weights that do not sum to 1; leave out cash, which takes the rest"
            )
        is_silent = np.isnan(weights).all(axis=1, keepdims=True)
        return Choice(np.where(is_silent, np.nan, np.nan_to_num(weights[:, :-1])), spending / unit)

    return choose
