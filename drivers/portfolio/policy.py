"""The policy that was learned on a lattice, in the form in which users keep it and ask it for trades."""

from __future__ import annotations

import dataclasses
import json
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models.problem import ByAsset, by_asset
from ...models.tolerances import POLICY_TOLERANCE
from ...models.utility import Utility
from ...scenarios import InputError
from ...scenarios.errors import nearest, some_of
from ..adp.passes import LearnedPolicy
from ..lp.compiled import Compiled
from ..runtime.errors import Infeasible
from ..runtime.records import groups_of
from ..runtime.storage import Arrays, archive_writer, part, read_archive, refusing_damage, under, write_together
from ..simulation.paths import GivenPaths
from ..simulation.simulator import Nodes, Visits, money_on_arrival, simulate
from ..simulation.valuation import outputs_of
from ..stage_problems.stage_solver import StageSolver
from ..values.certainty_cuts import CertaintyCuts
from ..values.cuts import CutFunction
from ..values.utility_cuts import UtilityCuts
from .compiled_file import compiled_from, compiled_state

_SAME_STATE = 1e-10  # a state that differs from a known one by a smaller share gets the known decision


class KnownDecisions(NamedTuple):
    """One period's decisions that the policy's value was computed from: today's, and on a small lattice all of them."""

    before: np.ndarray  # (nodes, states)
    after: np.ndarray  # (nodes, states)
    markov: np.ndarray  # (nodes,)
    outputs: np.ndarray  # (nodes, outputs) in the edits' order


class Policy:
    """A policy says what to trade in any period of a lattice, from any holdings.

    Get one from `Result.policy` or from `Policy.load`.

    Attributes:
        assets: The names of the assets.
        periods: The number of decisions, from today's on.

    Example:
        solve(problem).policy.save("policy.npz")
        policy = Policy.load("policy.npz")
        print(policy.trades(period=1, holdings={"KO": 80_000}, cash=20_000))
    """

    def __init__(self, function: CutFunction, known: Sequence[KnownDecisions], margin: float) -> None:
        self._margin = margin
        self._function, self._known, self._model = function, known, function.model
        self.assets, self.periods = self._model.problem.assets, self._model.problem.periods

    def trades(
        self,
        period: int,
        holdings: ByAsset,
        cash: float = 0.0,
        states: Mapping[str, float] | None = None,
        state: str | None = None,
    ) -> pd.Series:
        """Return the best trades from some holdings. The trades keep all rules of the period, integer ones included.

        Args:
            period: The number of periods that have passed since the solve, which is 0 on the day of the solve.
            holdings: Money in each asset before trading, by name; a missing asset is not held.
            cash: Money in cash, after the last period's interest and cash flow.
            states: The present value of each state that edits carry, by name. Values are in the edits' own units, which
                for money are multiples of initial wealth.
            state: The name of the present Markov state, if the lattice has several. In period 0 it may be left out.

        Returns:
            Money to buy (+) or sell (−) of each asset; then the change in `cash`, which pays the costs; then
            the `spending`, if the problem has any; then each output that edits report. With inflation, all money here
            is in that of the day of the solve.

        Raises:
            Infeasible: From these holdings, no trade meets every rule now and later.
        """
        dynamics, unit = self._model.dynamics, self._model.problem.wealth
        if not isinstance(period, Integral) or period not in range(self.periods):
            raise InputError(f"period is {period}; this policy has periods 0 to {self.periods - 1}")
        money = np.r_[by_asset("holdings", holdings, self.assets), cash]
        if not np.isfinite(money).all() or (money[:-1] < 0)[~self._may_be_short(period)].any():
            raise InputError("holdings and cash must be numbers, and holdings 0 or more unless an edit allows shorting")
        carried, states = dynamics.names[dynamics.carried], states or {}
        if set(states) != set(carried) and (period or states):
            raise InputError(f"this policy carries the states {carried}; give states a value for each, and no other")
        before = dynamics.initial.copy()
        before[dynamics.money] = money / unit
        if states:
            before[dynamics.carried] = [states[name] for name in carried]
        markov = self._markov_states(period, [state])
        try:
            (after,), (outputs,) = self._decide(period, markov, before[None])
        except Infeasible as refusal:
            began = dict(zip(carried, dynamics.initial[dynamics.carried].round(6).tolist(), strict=True))
            units = f"; states are in the edits' units, and began at {began}" if carried else ""
            raise Infeasible(f"{refusal}{units}") from None
        names = [*dynamics.names[dynamics.funds], *self._output_names]
        return pd.Series(np.append(unit * (after - before)[dynamics.funds], outputs), names)

    @property
    def _output_names(self) -> list[str]:
        """The outputs of the decisions, without those that only the horizon has."""
        return [name for name in self._model.outputs if name in self._model.stages[0].output_names]

    def simulate(
        self, paths: int | np.ndarray = 100, seed: int = 0, markov: Sequence[Sequence[str]] | None = None
    ) -> pd.DataFrame:
        """Follow the policy along some paths, from the problem's own holdings.

        Args:
            paths: How many paths to draw from the lattice; or your own net returns, (paths, periods, assets + series).
            seed: The seed of the random draws.
            markov: With your own returns, if the lattice has several Markov states: (paths, periods), the name of the
                state at each decision.

        Returns:
            Money before trading, with a row for each path and a column for each date from today to the horizon.
        """
        is_count = isinstance(paths, Integral) and int(paths) > 0
        returns, in_state = self._drawn(int(paths), seed) if is_count else self._checked(paths, markov)
        wealth = np.empty((len(returns), self.periods + 1))
        for today, rows in groups_of(in_state[:, 0]):  # a user's paths may start in any Markov state
            wealth[rows] = self._wealth_along(today, returns[rows], in_state[rows])
        return pd.DataFrame(self._model.problem.wealth * wealth).rename_axis(index="path", columns="period")

    def _wealth_along(self, today: int, returns: np.ndarray, markov: np.ndarray) -> np.ndarray:
        """Return the wealth at each date, (paths, periods + 1), along paths that start in the Markov state `today`."""

        def decide(date: int, nodes: Nodes) -> Visits:
            distinct, place = np.unique(np.column_stack([nodes.row, nodes.before]), axis=0, return_inverse=True)
            return Visits.at(nodes, self._decide(date, distinct[:, 0].astype(int), distinct[:, 1:])[0][place.ravel()])

        model = dataclasses.replace(self._model, row=np.array([today]))
        outcomes = np.broadcast_to(np.arange(len(returns))[:, None], markov.shape)  # each path has returns of its own
        paths = GivenPaths(list(returns.swapaxes(0, 1)), outcomes, np.roll(markov, -1, axis=1))
        visits = enumerate(simulate(model, decide, paths, self.periods), 1)
        later = [money_on_arrival(model, date, earlier, paths(model, date, earlier)) for date, earlier in visits]
        return np.column_stack([np.full(len(returns), model.dynamics.total_money(model.dynamics.initial)), *later])

    def _drawn(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw paths' returns, (paths, periods, columns), and the Markov state at each decision, (paths, periods)."""
        chain, outcomes = self._model.chain, self._model.chain.draw(count, seed).T[: self.periods]
        returns = [table[drawn] for table, drawn in zip(self._model.lattice.returns, outcomes, strict=False)]
        markov = [source[drawn] for source, drawn in zip(chain.source, outcomes, strict=False)]
        return np.stack(returns, axis=1), np.column_stack(markov)

    def _checked(self, paths: Any, markov: Sequence[Sequence[str]] | None) -> tuple[np.ndarray, np.ndarray]:
        """Check a user's own paths, and return them in the form that `_drawn` gives."""
        shape, returns = (self.periods, self._model.lattice.returns[0].shape[1]), np.asarray(paths)
        if returns.shape[1:] != shape or not (
            np.isfinite(returns).all() and (returns[..., : len(self.assets)] >= -1).all()
        ):
            raise InputError(f"paths must be net returns of shape (paths, {shape[0]}, {shape[1]})")
        names = np.full(returns.shape[:2], None) if markov is None else np.asarray(markov)
        if names.shape != returns.shape[:2]:
            raise InputError(f"markov must be names of states, of shape ({len(returns)}, {self.periods})")
        return returns, np.column_stack([self._markov_states(t, row.tolist()) for t, row in enumerate(names.T)])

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
            if name is None:
                raise InputError(f"this policy depends on the Markov state; say which of {some_of(known, 12)} holds")
            raise InputError(f"period {period} has no Markov state '{name}'; {nearest(str(name), known)}")
        return np.array([places[name] for name in names])

    def _may_be_short(self, period: int) -> np.ndarray:
        """Say for each asset whether it may be held short before a period's decision."""
        stages, assets = self._model.variants[max(period - 1, 0)].distinct, len(self.assets)
        lowest = np.min([stage.lower[stage.after[:assets]] for stage in stages], axis=0)
        return (lowest < 0) | (self._model.data.held < 0)

    def _decide(self, period: int, markov: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the states after the decisions from some states, and the outputs.

        Known decisions are not solved again.
        """
        from scipy.spatial import KDTree  # imported late, as it slows every start

        after, outputs = np.empty(states.shape), np.empty((len(states), len(self._output_names)))
        unknown = np.ones(len(states), bool)
        if period < len(self._known):
            known = self._known[period]
            nodes = KDTree(np.column_stack([known.before, known.markov]))
            distance, closest = nodes.query(np.column_stack([states, markov]), p=np.inf)
            after, outputs = known.after[closest], known.outputs[closest]
            unknown = distance > _SAME_STATE * np.abs(states).max(axis=1, initial=1)
        for state in np.unique(markov[unknown]).tolist():
            rows = unknown & (markov == state)
            after[rows], _, outputs[rows] = self._solve(period, state, states[rows])[1:]
        return after, outputs

    def _solve(self, period: int, markov: int, states: np.ndarray) -> KnownDecisions:
        solver, refusal = StageSolver(self._function, period, markov), f"from these holdings in period {period}"
        try:
            found, broken = solver.carry_out(states, POLICY_TOLERANCE, self._margin)
        except Infeasible:
            raise Infeasible(f"{refusal}, or any others, no trade meets every rule") from None
        if broken.any():
            raise Infeasible(f"{refusal}, no trade meets every rule now and later")
        nodes = Nodes(np.zeros(len(states), int), np.ones(len(states)), np.full(len(states), markov), states)
        return _known_at(self._model, period, Visits.at(nodes, found.columns[:, solver.stage.after], found.columns))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive with no pickle in it. It holds the edits as matrices, so loading runs no code.

        Args:
            path: The file, usually ending in .npz.
        """
        arrays = under("model", compiled_state(self._model)) | under("function", self._function.state())
        for period, known in enumerate(self._known):
            arrays |= under(f"known {period}", known._asdict())
        arrays |= {"cuts": np.array(self._function.stored_name), "margin": np.array(self._margin)}
        write_together({Path(path): archive_writer("policy", arrays)})

    @classmethod
    def load(cls, path: str | os.PathLike[str], utility: Utility | Sequence[Utility] | None = None) -> Policy:
        """Read a policy that this release or an earlier one saved.

        Args:
            path: The file, from `save` or from `hedgetree solve`.
            utility: The `CustomUtility` that the problem or an edit's `add_utility` had, since the file holds no code.
                If there were several, give a list of them in any order.
        """
        utilities = utility if isinstance(utility, Sequence) else [utility] if utility else []
        with refusing_damage(Path(path), "policy"):
            return cls._from_arrays(read_archive(Path(path), "policy"), utilities)

    @classmethod
    def _from_arrays(cls, arrays: Arrays, utilities: Sequence[Utility]) -> Policy:
        model = compiled_from(part("model", arrays), utilities)
        if "today" in arrays:
            arrays |= _from_format_1(arrays, model.dynamics.initial)
        kind = next(kind for kind in (CertaintyCuts, UtilityCuts) if kind.stored_name == arrays["cuts"])
        function = kind(model, [model.chain.count] * model.periods)
        function.restore(part("function", arrays))
        by_period = (part(f"known {period}", arrays) for period in range(model.periods))
        return cls(function, [_known_from(known) for known in by_period if known], float(arrays.get("margin", 0)))


def kept_policy(learned: LearnedPolicy) -> Policy:
    """Return what the passes have learned as a policy for users."""
    model = learned.function.model
    known = [_known_at(model, *pair) for pair in enumerate(learned.valued_at[: model.problem.periods])]
    return Policy(learned.function, known, learned.margin)


def _known_at(model: Compiled, period: int, visited: Visits) -> KnownDecisions:
    outputs = np.column_stack([visited.after[:, :0], *outputs_of(model, period, visited).values()])
    return KnownDecisions(visited.before, visited.after, visited.row, outputs)


def _known_from(arrays: Arrays) -> KnownDecisions:
    """Read one period's known decisions. Before format 3 there was one Markov state, and before format 4 no output."""
    count = len(arrays["after"])
    return KnownDecisions(**{"markov": np.zeros(count, int), "outputs": np.zeros((count, 0))} | arrays)


def _from_format_1(arrays: Arrays, initial: np.ndarray) -> Arrays:
    """Return what a file of format 1 lacks. It knows today's decision alone, and its header names its kind of cuts."""
    kind = UtilityCuts if json.loads(str(arrays["model/header"]))["plain"] else CertaintyCuts
    today = {"before": initial[None], "after": arrays["today"][None]}
    return {"cuts": np.array(kind.stored_name)} | under("known 0", today)
