"""A lattice's learned policy, for users to keep."""

from __future__ import annotations

import os
from collections.abc import Mapping
from numbers import Integral
from pathlib import Path

import numpy as np
import pandas as pd

from ...models.problem import ByAsset, by_asset
from ...models.utility import Utility
from ...scenarios import InputError, Lattice
from ..lp.compiled_file import compiled_from, compiled_state
from ..runtime.errors import Infeasible
from ..runtime.storage import Writer, archive_writer, part, read_archive, under, write_together
from .cuts import Cuts
from .stage_solver import StageSolver

_TOLERANCE = 1e-6


class Policy:
    """What to trade at any period, from any holdings. Get one from `Result.policy` or `Policy.load`."""

    def __init__(self, function: Cuts, today: np.ndarray) -> None:
        self._function, self._today, self._model = function, today, function.model
        self.assets, self.periods = self._model.problem.assets, self._model.periods

    def trades(
        self, period: int, holdings: ByAsset, cash: float = 0.0, states: Mapping[str, float] | None = None
    ) -> pd.Series:
        """Money to buy (+) or sell (−) of each asset, then the change in cash, which pays the costs.

        `states` are the present values of those that edits carry, in the edits' own units.
        """
        dynamics, unit = self._model.dynamics, self._model.problem.wealth
        if not isinstance(period, Integral) or period not in range(self.periods):
            raise InputError(f"period is {period}; this policy has periods 0 to {self.periods - 1}")
        money = np.r_[by_asset("holdings", holdings, self.assets), cash]
        if not ((money[:-1] >= 0).all() and 0 < money.sum() < np.inf):
            raise InputError("holdings must be 0 or more, and together with cash worth something")
        carried, given = dynamics.names[len(money) :], states or {}
        if set(given) != set(carried) and (period or given):
            raise InputError(f"this policy carries the states {carried}; give states a value for each, and no other")
        state = np.r_[money / unit, [given[name] for name in carried] if given else dynamics.initial[len(money) :]]
        after = self._decide(StageSolver(self._function, period), period, state)
        return pd.Series(unit * after[: len(money)] - money, [*self.assets, "cash"])

    def simulate(self, paths: int | np.ndarray = 100, seed: int = 0) -> pd.DataFrame:
        """Wealth before trading, a row a path and a column a date, starting from today's holdings.

        `paths` is a number to draw from the lattice, or your own net returns (paths, periods, assets).
        """
        lattice, dynamics = self._model.problem.scenarios, self._model.dynamics
        assert isinstance(lattice, Lattice)
        if isinstance(paths, Integral) and int(paths) > 0:
            paths = lattice._sample(np.random.default_rng(seed), int(paths))
        if np.shape(paths)[1:] != (self.periods, len(self.assets)) or not (np.asarray(paths) >= -1).all():
            raise InputError(f"paths must be net returns of shape (paths, {self.periods}, {len(self.assets)})")
        returns = np.asarray(paths)
        states = [np.tile(dynamics.initial, (len(returns), 1))]
        for period in range(self.periods):
            solver = StageSolver(self._function, period)
            after = np.array([self._decide(solver, period, state) for state in states[-1]])
            states.append(dynamics.arrive(after, returns[:, period], period + 1))
        wealth = self._model.problem.wealth * dynamics.wealth(np.array(states)).T
        return pd.DataFrame(wealth).rename_axis(index="path", columns="period")

    def _decide(self, solver: StageSolver, period: int, state: np.ndarray) -> np.ndarray:
        if period == 0 and np.allclose(state, self._model.dynamics.initial, rtol=0, atol=1e-12):
            return self._today
        size = float(np.abs(state).sum()) if self._model.scales and state.any() else 1.0  # keeps the LP near 1
        decision = solver.decide(state / size, _TOLERANCE)
        if decision.fence.any():
            raise Infeasible(f"from these holdings in period {period}, no trade meets every rule now and later")
        return np.where(np.abs(decision.after - state / size) < 1e-12, state, size * decision.after)

    def save(self, path: str | os.PathLike[str]) -> None:
        """A NumPy archive with no pickle in it. It holds the edits as matrices, so loading runs no code."""
        write_together({Path(path): self._writer()})

    def _writer(self) -> Writer:
        arrays = under("model", compiled_state(self._model)) | under("function", self._function.state())
        return archive_writer("policy", arrays | {"today": self._today})

    @classmethod
    def load(cls, path: str | os.PathLike[str], utility: Utility | None = None) -> Policy:
        """A CustomUtility is code, which a file does not hold: pass it again as `utility`."""
        arrays = read_archive(Path(path), "policy")
        model = compiled_from(part("model", arrays), utility)
        function = Cuts(model, [None] * model.periods)
        function.restore(part("function", arrays))
        return cls(function, arrays["today"])
