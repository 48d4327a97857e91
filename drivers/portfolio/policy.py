"""The policy that was learned on a lattice, in the form in which users keep it and ask it for trades."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping, Sequence
from itertools import product
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models.fields import ByAsset, by_asset
from ...models.household import TAXABLE
from ...models.problem import money_by_account
from ...models.risk import RiskMeasure
from ...models.tolerances import POLICY_TOLERANCE
from ...models.utility import Utility
from ...scenarios import InputError
from ...scenarios.errors import counted, nearest, some_of, warn
from ...scenarios.grid import Blend, Grid
from ...scenarios.own_outcomes import OwnOutcomes
from ..adp.passes import LearnedPolicy
from ..lp.compiled import Compiled
from ..runtime.errors import Infeasible
from ..runtime.records import take
from ..runtime.storage import Arrays, archive_writer, part, read_archive, refusing_damage, under, write_together
from ..simulation.paths import GivenPaths
from ..simulation.simulator import Nodes, Visits, money_on_arrival, simulate
from ..simulation.valuation import outputs_of
from ..values.blended_cuts import BlendedCuts
from ..values.certainty_cuts import CertaintyCuts
from ..values.cuts import CutFunction
from ..values.utility_cuts import UtilityCuts
from .compiled_file import compiled_from, compiled_state
from .deciding import LatticeDecider
from .steering import LATER_RULES, missed_at

_SAME_STATE = 1e-10  # a state that differs from a known one by a smaller share gets the known decision


class KnownDecisions(NamedTuple):
    """One period's decisions that the policy's value was computed from: today's, and on a small lattice all of them."""

    before: np.ndarray  # (nodes, states)
    after: np.ndarray  # (nodes, states)
    markov: np.ndarray  # (nodes,)
    outputs: np.ndarray  # (nodes, outputs) in the edits' order
    columns: np.ndarray  # (nodes, columns of the stage), or no columns if an earlier file lacks them

    def match(self, where: Blend, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the node that is closest to each of some states, and whether that node has the very same state."""
        from scipy.spatial import KDTree  # imported late, as it slows every start

        nodes = KDTree(np.column_stack([self.before, self.markov]))
        distance, closest = nodes.query(np.column_stack([states, where.nearest]), p=np.inf)
        is_same = distance <= _SAME_STATE * np.abs(states).max(axis=1, initial=1)
        return closest, is_same & (where.shares.max(axis=1) == 1)


class Policy:
    """A policy says what to trade in any period of a lattice, from any holdings.

    Get one from `Result.policy` or from `Policy.load`.

    Attributes:
        assets: The names of the assets.
        periods: The number of decisions, from today's on.
        predictors: The names of the predictors, if the lattice has any.

    Example:
        solve(problem).policy.save("policy.npz")
        policy = Policy.load("policy.npz")
        print(policy.trades(period=1, holdings={"KO": 80_000}, cash=20_000))
    """

    def __init__(self, function: CutFunction, known: Sequence[KnownDecisions], margin: float) -> None:
        self._decider = LatticeDecider(function, POLICY_TOLERANCE, margin)
        self._grid = Grid.of(function.model.lattice.markov)
        self._function, self._known, self._model = function, known, function.model
        self.assets, self.periods = self._model.problem.assets, self._model.problem.periods
        self.predictors = self._grid.names if self._grid else ()

    def trades(
        self,
        period: int,
        holdings: ByAsset | Mapping[str, ByAsset],
        cash: float = 0.0,
        states: Mapping[str, float] | None = None,
        state: str | None = None,
        *,
        predictors: Mapping[str, float] | None = None,
        best_effort: bool = False,
    ) -> pd.Series:
        """Return the best trades from some holdings. The trades keep all rules of the period, integer ones included.

        Args:
            period: The number of periods that have passed since the solve, which is 0 on the day of the solve.
            holdings: Money in each asset before trading, by name; a missing asset is not held. If the problem has
                accounts, give such a dict for each account by name, with any "cash". The portfolio's name is "taxable".
            cash: Money in cash, after the last period's interest and cash flow. It is added to the taxable account.
            states: The present value of each state that edits carry, by name. Values are in the edits' own units, which
                for money are multiples of initial wealth.
            state: The name of the present Markov state, if the lattice has several. In period 0 it may be left out.
            predictors: The present value of each predictor by name, in place of `state`. Between the points of the
                lattice's grid, the decisions at the nearest points are blended.
            best_effort: Whether to go on where no trade keeps every rule. The trades then break the rules least, and a
                warning names those rules.

        Returns:
            Money to buy (+) or sell (−) of each asset; then the change in `cash`, which pays the costs; then
            the `spending`, if the problem has any; then the changes in each account, such as "ira stocks"; then each
            output. With inflation, all money here is in that of the day of the solve. Its `attrs["broken"]` has the
            money by which each rule is missed, by name, and is empty if all are kept. If only the rules of later
            periods are in doubt, it has "later rules".

        Raises:
            Infeasible: From these holdings, no trade meets every rule now and later, and `best_effort` is not set.
        """
        dynamics, unit = self._model.dynamics, self._model.problem.wealth
        if not isinstance(period, Integral) or period not in range(self.periods):
            raise InputError(f"period is {period}; this policy has periods 0 to {self.periods - 1}")
        money = self._by_account(holdings)
        money[0, -1] += cash
        if (
            not np.isfinite(money).all()
            or (money[0, :-1] < 0)[~self._may_be_short(period)].any()
            or (money[1:] < 0).any()
        ):
            raise InputError("holdings and cash must be numbers, and holdings 0 or more unless an edit allows shorting")
        carried, states = dynamics.names[dynamics.carried], states or {}
        if set(states) != set(carried) and (period or states):
            raise InputError(f"this policy carries the states {carried}; give states a value for each, and no other")
        before = dynamics.initial.copy()
        dynamics.set_accounts(before, money / unit)
        if states:
            before[dynamics.carried] = [states[name] for name in carried]
        values = None if predictors is None else np.array([self._values_of(predictors, state)])
        try:
            (after,), (outputs,), missed = self._decide(
                period, self._where(period, [state], values), before[None], best_effort
            )
        except Infeasible as refusal:
            began = dict(zip(carried, dynamics.initial[dynamics.carried].round(6).tolist(), strict=True))
            units = f"; states are in the edits' units, and began at {began}" if carried else ""
            raise Infeasible(f"{refusal}{units}") from None
        changes = dict(zip(dynamics.names[dynamics.funds], unit * (after - before), strict=False))
        changes |= money_in_accounts(self._model, after - before)
        trades = pd.Series(changes | dict(zip(self._output_names, outputs, strict=True)), dtype=float)
        trades.attrs["broken"] = {name: unit * amount for name, amount in missed.items()}
        return trades

    def _by_account(self, holdings: Any) -> np.ndarray:
        """Read a user's holdings as an array (accounts, assets + 1)."""
        if not (accounts := self._model.problem.accounts):
            return np.append(by_asset("holdings", holdings, self.assets), 0)[None]
        names = [TAXABLE, *accounts]
        if isinstance(holdings, pd.DataFrame):
            holdings = holdings.to_dict("index")
        if not isinstance(holdings, Mapping) or not set(holdings) <= set(names):
            example = {names[1]: {self.assets[0]: 1000, "cash": 50}}
            raise InputError(f"give the holdings by account, from {some_of(names, 12)}, as in {example}")
        return np.array(
            [by_asset(f"holdings of {name}", holdings.get(name, {}), [*self.assets, "cash"]) for name in names]
        )

    def _values_of(self, predictors: Mapping[str, float], state: str | None) -> list[float]:
        if set(predictors.keys()) != set(self.predictors) or not self.predictors or state is not None:
            wanted = f"a value for each of {some_of(self.predictors)}, and no state" if self.predictors else "none"
            raise InputError(f"this policy has {counted(len(self.predictors), 'predictor')}; give {wanted}")
        return [predictors[name] for name in self.predictors]

    @property
    def _output_names(self) -> list[str]:
        """The outputs of the decisions, without those that only the horizon has."""
        return [name for name in self._model.outputs if name in self._model.stages[0].output_names]

    def simulate(
        self,
        paths: int | np.ndarray = 100,
        seed: int = 0,
        markov: Sequence[Sequence[str]] | None = None,
        *,
        predictors: np.ndarray | None = None,
        best_effort: bool = False,
    ) -> pd.DataFrame:
        """Follow the policy along some paths, from the problem's own holdings. `evaluate` gives far more figures.

        Args:
            paths: How many paths to draw from the lattice; or your own net returns, (paths, periods, assets + series).
            seed: The seed of the random draws.
            markov: With your own returns, if the lattice has several Markov states: (paths, periods), the name of the
                state at each decision.
            predictors: In place of `markov`: (paths, periods, predictors), their values at each decision.
            best_effort: Whether to go on where no trade keeps every rule, as `trades` does.

        Returns:
            Money before trading, with a row for each path and a column for each date from today to the horizon.
        """
        if isinstance(paths, Integral) and int(paths) > 0:
            drawn = OwnOutcomes(self._model.lattice).draw(int(paths), self.periods, np.random.default_rng(seed))
            assert drawn.states is not None
            returns, by_date = drawn.returns, list(map(Blend.of_states, drawn.states.T[:-1]))
        else:
            returns, by_date = self._checked(paths, markov, predictors)

        def decide(date: int, nodes: Nodes) -> Visits:
            return Visits.at(nodes, self._decide(date, by_date[date], nodes.before, best_effort)[0])

        model, rows = self._model, np.column_stack([where.nearest for where in by_date])
        given = GivenPaths.of_returns(returns, np.roll(rows, -1, axis=1))
        visits = enumerate(simulate(model, decide, given, self.periods, rows[:, 0]), 1)
        later = [money_on_arrival(model, date, earlier, given(model, date, earlier)) for date, earlier in visits]
        wealth = np.column_stack([np.full(len(returns), model.dynamics.total_money(model.dynamics.initial)), *later])
        return pd.DataFrame(model.problem.wealth * wealth).rename_axis(index="path", columns="period")

    def _checked(
        self, paths: Any, markov: Sequence[Sequence[str]] | None, predictors: np.ndarray | None
    ) -> tuple[np.ndarray, list[Blend]]:
        """Check a user's own paths, and return their returns, and by date the Markov states that they are in."""
        shape, returns = (self.periods, self._model.lattice.returns[0].shape[1]), np.asarray(paths)
        if returns.shape[1:] != shape or not (
            np.isfinite(returns).all() and (returns[..., : len(self.assets)] >= -1).all()
        ):
            raise InputError(f"paths must be net returns of shape (paths, {shape[0]}, {shape[1]})")
        names = np.full(returns.shape[:2], None) if markov is None else np.asarray(markov)
        if names.shape != returns.shape[:2]:
            raise InputError(f"markov must be names of states, of shape ({len(returns)}, {self.periods})")
        if predictors is not None and np.shape(predictors) != (*names.shape, len(self.predictors)):
            raise InputError(f"predictors must have the shape ({len(returns)}, {self.periods}, {len(self.predictors)})")
        values = [None] * self.periods if predictors is None else np.swapaxes(predictors, 0, 1)
        return returns, [self._where(t, names[:, t].tolist(), values[t]) for t in range(self.periods)]

    def _where(self, period: int, names: Sequence[str | None], predictors: np.ndarray | None) -> Blend:
        """Return the Markov states of some decisions: by their `predictors` if those are given, or else by name."""
        if predictors is None or self._grid is None:
            return Blend.of_states(self._markov_states(period, names))
        if predictors.dtype.kind not in "fiub" or not np.isfinite(predictors).all():
            raise InputError("the predictors' values must be finite numbers")
        if warning := self._grid.warning_about(predictors):
            warn(warning)
        return self._grid.blend(predictors.astype(float), self._model.chain.states(period))

    def _markov_states(self, period: int, names: Sequence[str | None]) -> np.ndarray:
        """Return the numbers of some Markov states. None stands for today's in period 0, or for a period's only one."""
        chain = self._model.chain
        places: dict[str | None, int] = {chain.names[state]: state for state in chain.states(period)}
        known = [str(name) for name in places]
        if period == 0 or len(places) == 1:
            places[None] = chain.today if period == 0 else chain.states(period)[0]
        for name in set(names) - set(places):
            if self._model.lattice.markov is None:
                raise InputError("this policy has no Markov states; name none")
            if name is None and self.predictors:
                raise InputError(f"this policy depends on {some_of(self.predictors)}; give their values as predictors")
            if name is None:
                raise InputError(f"this policy depends on the Markov state; say which of {some_of(known, 12)} holds")
            raise InputError(f"period {period} has no Markov state '{name}'; {nearest(str(name), known)}")
        return np.array([places[name] for name in names])

    def _may_be_short(self, period: int) -> np.ndarray:
        """Say for each asset whether it may be held short before a period's decision."""
        stages, assets = self._model.variants[max(period - 1, 0)].distinct, len(self.assets)
        lowest = np.min([stage.lower[stage.after[:assets]] for stage in stages], axis=0)
        return (lowest < 0) | (money_by_account(self._model.problem)[0, :-1] < 0)

    def _decide(
        self, period: int, where: Blend, states: np.ndarray, best_effort: bool
    ) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
        """Return the states after the decisions from some states, the outputs, and the worst miss of each rule.

        Known decisions are not solved again.
        """
        after, outputs = np.empty(states.shape), np.empty((len(states), len(self._output_names)))
        unknown, markov = np.ones(len(states), bool), where.nearest
        if period < len(self._known):
            known = self._known[period]
            closest, is_known = known.match(where, states)
            after, outputs, unknown = known.after[closest], known.outputs[closest], ~is_known
        if not unknown.any():
            return after, outputs, {}
        count, rows, before = np.count_nonzero(unknown), markov[unknown], states[unknown]
        columns, is_stuck = self._decider.decide(period, take(where, unknown), before)
        nodes = Nodes(np.zeros(count, int), np.ones(count), rows, before)
        visited = Visits.at(nodes, columns[:, self._model.stages[period].after], columns)
        after[unknown], outputs[unknown] = visited.after, _known_at(self._model, period, visited).outputs
        if not is_stuck.any():
            return after, outputs, {}
        refusal = f"from these holdings in period {period}, no trade meets every rule now and later"
        if not best_effort:
            raise Infeasible(f"{refusal}; best_effort=True gives the trade that breaks them least")
        missed = missed_at(self._model, period, rows, before, columns)
        worst = {name: float(amounts.max()) for name, amounts in missed.items()} or {LATER_RULES: math.nan}
        warn(f"{refusal}; the best effort does not assure {some_of(worst)}")
        return after, outputs, worst

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive with no pickle in it. It holds the edits as matrices, so loading runs no code.

        Args:
            path: The file, usually ending in .npz.
        """
        arrays = under("model", compiled_state(self._model)) | under("function", self._function.state())
        for period, known in enumerate(self._known):
            arrays |= under(f"known {period}", known._asdict())
        arrays |= {"cuts": np.array(self._function.stored_name), "margin": np.array(self._decider.margin)}
        write_together({Path(path): archive_writer("policy", arrays)})

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        utility: Utility | Sequence[Utility] | None = None,
        *,
        risk: RiskMeasure | None = None,
    ) -> Policy:
        """Read a policy that this release or an earlier one saved.

        Args:
            path: The file, from `save` or from `hedgetree solve`.
            utility: The `CustomUtility` that the problem or an edit's `add_utility` had, since the file holds no code.
                If there were several, give a list of them in any order.
            risk: The problem's risk measure, if that was one of your own.
        """
        utilities = utility if isinstance(utility, Sequence) else [utility] if utility else []
        with refusing_damage(Path(path), "policy"):
            return cls._from_arrays(read_archive(Path(path), "policy"), utilities, risk)

    @classmethod
    def _from_arrays(cls, arrays: Arrays, utilities: Sequence[Utility], risk: RiskMeasure | None) -> Policy:
        model = compiled_from(part("model", arrays), utilities, risk)
        if "today" in arrays:
            arrays |= _from_format_1(arrays, model.dynamics.initial)
        kind = next(kind for kind in (CertaintyCuts, BlendedCuts, UtilityCuts) if kind.stored_name == arrays["cuts"])
        function = kind(model, [model.chain.count] * model.periods)
        function.restore(part("function", arrays))
        by_period = (part(f"known {period}", arrays) for period in range(model.periods))
        return cls(function, [_known_from(known) for known in by_period if known], float(arrays.get("margin", 0)))


def money_in_accounts(model: Compiled, states: np.ndarray) -> dict[str, Any]:
    """Return the money in each account of some states, by names such as "ira stocks"; or nothing, with no accounts."""
    problem = model.problem
    names = product([TAXABLE, *problem.accounts] if problem.accounts else [], enumerate([*problem.assets, "cash"]))
    money = dict(zip([TAXABLE, *problem.accounts], np.moveaxis(model.dynamics.by_account(states), -2, 0), strict=True))
    return {f"{account} {name}": problem.wealth * money[account][..., place] for account, (place, name) in names}


def kept_policy(learned: LearnedPolicy) -> Policy:
    """Return what the passes have learned as a policy for users."""
    model = learned.function.model
    known = [_known_at(model, *pair) for pair in enumerate(learned.valued_at[: model.problem.periods])]
    return Policy(learned.function, known, learned.margin)


def parts_of(policy: Policy) -> tuple[CutFunction, float, Sequence[KnownDecisions]]:
    """Return a policy's value functions, its margin, and its known decisions by period."""
    return policy._function, policy._decider.margin, policy._known  # noqa: SLF001


def _known_at(model: Compiled, period: int, visited: Visits) -> KnownDecisions:
    outputs = np.column_stack([visited.after[:, :0], *outputs_of(model, period, visited).values()])
    return KnownDecisions(visited.before, visited.after, visited.row, outputs, visited.decisions)


def _known_from(arrays: Arrays) -> KnownDecisions:
    """Read one period's known decisions. Earlier files have one Markov state, no outputs, or no columns."""
    nothing = np.zeros((len(arrays["after"]), 0))
    return KnownDecisions(**{"markov": np.zeros(len(nothing), int), "outputs": nothing, "columns": nothing} | arrays)


def _from_format_1(arrays: Arrays, initial: np.ndarray) -> Arrays:
    """Return what a file of format 1 lacks. It knows today's decision alone, and its header names its kind of cuts."""
    kind = UtilityCuts if json.loads(str(arrays["model/header"]))["plain"] else CertaintyCuts
    today = {"before": initial[None], "after": arrays["today"][None]}
    return {"cuts": np.array(kind.stored_name)} | under("known 0", today)
