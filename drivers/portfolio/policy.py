"""A lattice's learned policy, for users to keep."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...models.problem import ByAsset, by_asset
from ...models.utility import Utility
from ...scenarios import InputError
from ...scenarios.errors import nearest, some_of
from ..runtime.errors import Infeasible
from ..runtime.storage import Arrays, archive_writer, part, read_archive, refusing_damage, under, write_together
from ..stage_problems.stage_solver import StageSolver
from ..values.certainty_cuts import CertaintyCuts
from ..values.cuts import CutFunction
from ..values.utility_cuts import UtilityCuts
from .compiled_file import compiled_from, compiled_state

POLICY_TOLERANCE = 1e-6  # of wealth, for each decision


class KnownDecisions(NamedTuple):
    """Those of one period that the policy's reported value was computed from: today's, and all on a small lattice."""

    before: np.ndarray  # (nodes, states)
    after: np.ndarray
    markov: np.ndarray  # (nodes,)


class Policy:
    """What to trade in any period of a lattice, from any holdings. Get one from `Result.policy` or `Policy.load`.

    Attributes:
        assets: Their names.
        periods: The number of decisions, from today's on.

    Example:
        solve(problem).policy.save("policy.npz")
        policy = Policy.load("policy.npz")
        print(policy.trades(period=1, holdings={"KO": 80_000}, cash=20_000))
    """

    def __init__(self, function: CutFunction, known: Sequence[KnownDecisions], margin: float) -> None:
        self._margin = margin
        self._function, self._known, self._model = function, known, function.model
        self.assets, self.periods = self._model.problem.assets, self._model.periods

    def trades(
        self,
        period: int,
        holdings: ByAsset,
        cash: float = 0.0,
        states: Mapping[str, float] | None = None,
        state: str | None = None,
    ) -> pd.Series:
        """The best trades from some holdings. They keep all the rules of that period, integer ones included.

        Args:
            period: The number that have passed since the solve; 0 for its own day.
            holdings: Money in each asset before trading, by name; a missing asset is not held.
            cash: Money in cash, after the last period's interest and cash flow.
            states: The present values of those that edits carry, by name, in the edits' own units: for money,
                multiples of initial wealth.
            state: The name of the present Markov state, if the lattice has several. In period 0 it may be left out.

        Returns:
            Money to buy (+) or sell (−) of each asset; then the change in `cash`, which pays the costs; then
            the `spending`, if the problem has any. With inflation, all money here is in that of the day of the solve.

        Raises:
            Infeasible: From these holdings, no trade meets every rule now and later.
        """
        dynamics, unit = self._model.dynamics, self._model.problem.wealth
        if not isinstance(period, Integral) or period not in range(self.periods):
            raise InputError(f"period is {period}; this policy has periods 0 to {self.periods - 1}")
        money = np.r_[by_asset("holdings", holdings, self.assets), cash]
        if not np.isfinite(money).all() or (money[:-1] < 0)[~self._may_be_short(period)].any():
            raise InputError("holdings and cash must be numbers, and holdings 0 or more unless an edit allows shorting")
        carried, given = dynamics.names[dynamics.first_carried :], states or {}
        if set(given) != set(carried) and (period or given):
            raise InputError(f"this policy carries the states {carried}; give states a value for each, and no other")
        before = dynamics.initial.copy()
        before[: len(money)] = money / unit
        before[[dynamics.first_carried + carried.index(name) for name in given]] = list(given.values())
        markov = self._markov_states(period, [state])
        try:
            change = self._decide(period, markov, before[None])[0] - before
        except Infeasible as refusal:
            began = dict(zip(carried, dynamics.initial[dynamics.first_carried :].round(6).tolist(), strict=True))
            units = f"; states are in the edits' units, and began at {began}" if carried else ""
            raise Infeasible(f"{refusal}{units}") from None
        return pd.Series(unit * change[: dynamics.first_carried], dynamics.names[: dynamics.first_carried])

    def simulate(
        self, paths: int | np.ndarray = 100, seed: int = 0, markov: Sequence[Sequence[str]] | None = None
    ) -> pd.DataFrame:
        """Follow the policy along some paths, from the problem's own holdings.

        Args:
            paths: The number to draw from the lattice; or your own net returns, (paths, periods, assets + series).
            seed: Of the random draws.
            markov: With your own returns, if the lattice has several Markov states: (paths, periods), the name of the
                state at each decision.

        Returns:
            Money before trading, with a row for each path and a column for each date from today to the horizon.
        """
        dynamics, is_count = self._model.dynamics, isinstance(paths, Integral) and int(paths) > 0
        returns, in_state = self._drawn(int(paths), seed) if is_count else self._given(paths, markov)
        states = [np.tile(dynamics.initial, (len(returns), 1))]
        for period in range(self.periods):
            nodes = np.column_stack([in_state[:, period], states[-1]])
            distinct, of_path = np.unique(nodes, axis=0, return_inverse=True)
            after = self._decide(period, distinct[:, 0].astype(int), distinct[:, 1:])
            states.append(dynamics.arrive(after[of_path.ravel()], returns[:, period], period + 1))
        wealth = self._model.problem.wealth * dynamics.wealth(np.array(states)).T
        return pd.DataFrame(wealth).rename_axis(index="path", columns="period")

    def _drawn(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns (paths, periods, columns), and the Markov state at each decision, (paths, periods)."""
        chain, outcomes = self._model.chain, self._model.chain.draw(count, seed).T
        returns = [own[drawn] for own, drawn in zip(self._model.lattice.returns, outcomes, strict=True)]
        return np.stack(returns, 1), np.column_stack(
            [own[drawn] for own, drawn in zip(chain.source, outcomes, strict=True)]
        )

    def _given(self, paths: Any, markov: Sequence[Sequence[str]] | None) -> tuple[np.ndarray, np.ndarray]:
        """The same from a user's paths."""
        shape, returns = (self.periods, self._model.lattice.returns[0].shape[1]), np.asarray(paths)
        if returns.shape[1:] != shape or not (
            np.isfinite(returns).all() and (returns[..., : len(self.assets)] >= -1).all()
        ):
            raise InputError(f"paths must be net returns of shape (paths, {shape[0]}, {shape[1]})")
        names = np.full(returns.shape[:2], None) if markov is None else np.asarray(markov)
        if names.shape != returns.shape[:2]:
            raise InputError(f"markov must be names of states, of shape ({len(returns)}, {self.periods})")
        return returns, np.column_stack([self._markov_states(t, own.tolist()) for t, own in enumerate(names.T)])

    def _markov_states(self, period: int, names: Sequence[str | None]) -> np.ndarray:
        """Their places. None stands for today's in period 0, and for the only one that a later period has."""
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
        """(assets,) of bool, before trading."""
        stages, assets = self._model.variants[max(period - 1, 0)].distinct, len(self.assets)
        lowest = np.min([stage.lower[stage.after[:assets]] for stage in stages], axis=0)
        return (lowest < 0) | (self._model.data.held < 0)

    def _decide(self, period: int, markov: np.ndarray, states: np.ndarray) -> np.ndarray:
        """(decisions, states) after trading."""
        from scipy.spatial import KDTree  # late, as it slows every start

        after, unknown = np.empty(states.shape), np.ones(len(states), bool)
        if period < len(self._known):
            known = self._known[period]
            nodes = KDTree(np.column_stack([known.before, known.markov]))
            distance, closest = nodes.query(np.column_stack([states, markov]), p=np.inf)
            after, unknown = known.after[closest], distance > 1e-10 * np.abs(states).max(axis=1, initial=1)
        for state in np.unique(markov[unknown]).tolist():
            own = unknown & (markov == state)
            after[own] = self._solve(period, state, states[own])
        return after

    def _solve(self, period: int, markov: int, states: np.ndarray) -> np.ndarray:
        stage, refusal = self._model.variants[period][markov], f"from these holdings in period {period}"
        try:
            found, broken = StageSolver(self._function, period, markov).carry_out(
                states, POLICY_TOLERANCE, self._margin
            )
        except Infeasible:
            raise Infeasible(f"{refusal}, or any others, no trade meets every rule") from None
        if broken.any():
            raise Infeasible(f"{refusal}, no trade meets every rule now and later")
        return found.columns[:, stage.after]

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
    def load(cls, path: str | os.PathLike[str], utility: Utility | None = None) -> Policy:
        """Read a policy that this release or an earlier one saved.

        Args:
            path: The file, from `save` or from `hedgetree solve`.
            utility: The problem's, if it was a `CustomUtility`. That is code, which the file does not hold.
        """
        with refusing_damage(Path(path), "policy"):
            return cls._from_arrays(read_archive(Path(path), "policy"), utility)

    @classmethod
    def _from_arrays(cls, arrays: Arrays, utility: Utility | None) -> Policy:
        model = compiled_from(part("model", arrays), utility)
        if "today" in arrays:
            arrays |= _from_format_1(arrays, model.dynamics.initial)
        kind = next(kind for kind in (CertaintyCuts, UtilityCuts) if kind.stored_name == arrays["cuts"])
        function = kind(model, [model.chain.count] * model.periods)
        function.restore(part("function", arrays))
        by_period = (part(f"known {period}", arrays) for period in range(model.periods))
        return cls(function, [_known_from(known) for known in by_period if known], float(arrays.get("margin", 0)))


def _known_from(arrays: Arrays) -> KnownDecisions:
    """Before format 3, there was one Markov state."""
    return KnownDecisions(arrays["before"], arrays["after"], arrays.get("markov", np.zeros(len(arrays["after"]), int)))


def _from_format_1(arrays: Arrays, initial: np.ndarray) -> Arrays:
    """It knows today's decision alone, and its model says which kind of cuts it has."""
    kind = UtilityCuts if json.loads(str(arrays["model/header"]))["plain"] else CertaintyCuts
    return {"cuts": np.array(kind.stored_name)} | under(
        "known 0", {"before": initial[None], "after": arrays["today"][None]}
    )
