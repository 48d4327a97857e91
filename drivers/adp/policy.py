"""A lattice's learned policy, for users to keep."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from ...models.problem import ByAsset, by_asset
from ...models.utility import Utility
from ...scenarios import InputError
from ..lp.compiled_file import compiled_from, compiled_state
from ..runtime.errors import Infeasible
from ..runtime.storage import Arrays, archive_writer, part, read_archive, under, write_together
from .cuts import CertaintyCuts, CutFunction, UtilityCuts
from .stage_solver import StageSolver

_TOLERANCE = 1e-6


class KnownDecisions(NamedTuple):
    """Those of one period that the policy's reported value was computed from: today's, and all on a small lattice."""

    before: np.ndarray  # (nodes, states)
    after: np.ndarray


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

    def __init__(self, function: CutFunction, known: Sequence[KnownDecisions]) -> None:
        self._function, self._known, self._model = function, known, function.model
        self.assets, self.periods = self._model.problem.assets, self._model.periods

    def trades(
        self, period: int, holdings: ByAsset, cash: float = 0.0, states: Mapping[str, float] | None = None
    ) -> pd.Series:
        """The best trades from some holdings. They keep all the rules of that period, integer ones included.

        Args:
            period: The number that have passed since the solve; 0 for its own day.
            holdings: Money in each asset before trading, by name; a missing asset is not held.
            cash: Money in cash, after the last period's interest and cash flow.
            states: The present values of those that edits carry, by name, in the edits' own units.

        Returns:
            Money to buy (+) or sell (−) of each asset; then the change in `cash`, which pays the costs.

        Raises:
            Infeasible: From these holdings, no trade meets every rule now and later.
        """
        dynamics, unit = self._model.dynamics, self._model.problem.wealth
        if not isinstance(period, Integral) or period not in range(self.periods):
            raise InputError(f"period is {period}; this policy has periods 0 to {self.periods - 1}")
        money = np.r_[by_asset("holdings", holdings, self.assets), cash]
        if not np.isfinite(money).all() or (money[:-1] < 0)[~self._may_be_short(period)].any():
            raise InputError("holdings and cash must be numbers, and holdings 0 or more unless an edit allows shorting")
        carried, given = dynamics.names[len(money) :], states or {}
        if set(given) != set(carried) and (period or given):
            raise InputError(f"this policy carries the states {carried}; give states a value for each, and no other")
        of_edits = [given[name] for name in carried] if given else dynamics.initial[len(money) :]
        state = np.r_[money / unit, of_edits]
        after = self._decide(period, state[None])[0]
        return pd.Series(unit * after[: len(money)] - money, [*self.assets, "cash"])

    def simulate(self, paths: int | np.ndarray = 100, seed: int = 0) -> pd.DataFrame:
        """Follow the policy along some paths, from the problem's own holdings.

        Args:
            paths: The number to draw from the lattice; or your own net returns, (paths, periods, assets).
            seed: Of the random draws.

        Returns:
            Money before trading, with a row for each path and a column for each date from today to the horizon.
        """
        dynamics = self._model.dynamics
        if isinstance(paths, Integral) and int(paths) > 0:
            paths = self._model.lattice.sample(int(paths), seed)
        if np.shape(paths)[1:] != (self.periods, len(self.assets)) or not (np.asarray(paths) >= -1).all():
            raise InputError(f"paths must be net returns of shape (paths, {self.periods}, {len(self.assets)})")
        returns = np.asarray(paths)
        states = [np.tile(dynamics.initial, (len(returns), 1))]
        for period in range(self.periods):
            distinct, of_path = np.unique(states[-1], axis=0, return_inverse=True)
            after = self._decide(period, distinct)
            states.append(dynamics.arrive(after[of_path.ravel()], returns[:, period], period + 1))
        wealth = self._model.problem.wealth * dynamics.wealth(np.array(states)).T
        return pd.DataFrame(wealth).rename_axis(index="path", columns="period")

    def _may_be_short(self, period: int) -> np.ndarray:
        """(assets,) of bool, before trading."""
        stage, assets = self._model.stages[max(period - 1, 0)], len(self.assets)
        return (stage.lower[stage.after[:assets]] < 0) | (self._model.data.held < 0)

    def _decide(self, period: int, states: np.ndarray) -> np.ndarray:
        """(decisions, states) after trading."""
        after, unknown = np.empty(states.shape), np.ones(len(states), bool)
        if period < len(self._known):
            distance, nearest = KDTree(self._known[period].before).query(states, p=np.inf)
            after = self._known[period].after[nearest]
            unknown = distance > 1e-10 * np.abs(states).max(axis=1, initial=1)
        if unknown.any():
            after[unknown] = self._solve(period, states[unknown])
        return after

    def _solve(self, period: int, states: np.ndarray) -> np.ndarray:
        stage, refusal = self._model.stages[period], f"from these holdings in period {period}"
        try:
            decisions = StageSolver(self._function, period).decide(states, _TOLERANCE)
        except Infeasible:
            raise Infeasible(f"{refusal}, or any others, no trade meets every rule") from None
        mended = stage.netted(stage.mended(decisions.columns, states))
        if decisions.feasibility_cut.any() or not stage.allows(mended).all():
            raise Infeasible(f"{refusal}, no trade meets every rule now and later")
        return mended[:, stage.after]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy archive with no pickle in it. It holds the edits as matrices, so loading runs no code.

        Args:
            path: The file, usually ending in .npz.
        """
        arrays = under("model", compiled_state(self._model)) | under("function", self._function.state())
        for period, known in enumerate(self._known):
            arrays |= under(f"known {period}", known._asdict())
        arrays["cuts"] = np.array(self._function.stored_name)
        write_together({Path(path): archive_writer("policy", arrays)})

    @classmethod
    def load(cls, path: str | os.PathLike[str], utility: Utility | None = None) -> Policy:
        """Read a policy that this release or an earlier one saved.

        Args:
            path: The file, from `save` or from `hedgetree solve`.
            utility: The problem's, if it was a `CustomUtility`. That is code, which the file does not hold.
        """
        arrays = read_archive(Path(path), "policy")
        model = compiled_from(part("model", arrays), utility)
        if "today" in arrays:
            arrays |= _from_format_1(arrays, model.dynamics.initial)
        kind = next(kind for kind in (CertaintyCuts, UtilityCuts) if kind.stored_name == arrays["cuts"])
        function = kind(model, [None] * model.periods)
        function.restore(part("function", arrays))
        by_period = (part(f"known {period}", arrays) for period in range(model.periods))
        return cls(function, [KnownDecisions(**known) for known in by_period if known])


def _from_format_1(arrays: Arrays, initial: np.ndarray) -> Arrays:
    """It knows today's decision alone, and its model says which kind of cuts it has."""
    kind = UtilityCuts if json.loads(str(arrays["model/header"]))["plain"] else CertaintyCuts
    return {"cuts": np.array(kind.stored_name)} | under(
        "known 0", {"before": initial[None], "after": arrays["today"][None]}
    )
