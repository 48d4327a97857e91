"""What each of today's binding limits costs.

A price is a dual of the LP that proves the bound. Near an optimum the value is flat, so the duals err by about the
square root of the gap, and a gap of 1 bp can leave a small price wrong by half. A small problem is therefore solved
again, to a far smaller gap, when its prices are asked for.
"""

import contextlib
from functools import cached_property

import numpy as np
import pandas as pd

from ...models.tolerances import ZERO
from ..convergence.bounds import Bounds
from ..convergence.run import Stop
from ..lp.compiled import Compiled
from ..runtime.errors import Infeasible, SolverError
from .methods import side_run

_FINE_GAP_BP, _MOST_ITERATIONS = 0.002, 30
_MOST_NUMBERS = 20_000  # nodes × assets of a tree that is solved again; so many take a second or two
_LEAST_PRICE = 1e-4  # in bp for 1% of wealth


class ShadowPrices:
    """The shadow prices of a finished run, which are worked out when they are first asked for."""

    def __init__(self, model: Compiled, bounds: Bounds, has_converged: bool) -> None:
        self._model, self._bounds, self._has_converged = model, bounds, has_converged

    @cached_property
    def by_limit(self) -> pd.Series:
        """The basis points that each binding limit would give if it were looser by 1% of wealth, largest first."""
        prices = self._of(self._bounds)
        if prices.empty or not self._is_worth_solving_again():
            return prices
        method, run = side_run(self._model, _FINE_GAP_BP, _MOST_ITERATIONS)
        with contextlib.suppress(Stop, SolverError, Infeasible):  # the first prices stand if this solve fails
            method.run(run)
        return self._of(run.bounds) if run.bounds.bound <= self._bounds.bound and run.bounds.incumbent else prices

    def _is_worth_solving_again(self) -> bool:
        model, is_rough = self._model, 1e4 * self._bounds.gap > _FINE_GAP_BP
        is_small = model.lists_every_node and len(model.tree.parent) * len(model.tree.assets) <= _MOST_NUMBERS
        return self._has_converged and is_rough and is_small and model.objective.concave and not model.integer

    def _of(self, bounds: Bounds) -> pd.Series:
        """Return the prices that a run's latest proof gives to the user's inequalities."""
        stage, slopes = self._model.stages[0], bounds.shadow_prices
        if not len(slopes) or bounds.incumbent is None:
            return pd.Series(dtype=float)
        size = max(bounds.measure.size(bounds.incumbent.value), ZERO)
        # Neither the pieces of a cost nor a variable's lower bound of 0 are limits that anyone would loosen.
        is_piece = np.char.find(stage.row_names, "piecewise_constraint") >= 0
        is_at_zero = np.char.endswith(stage.row_names, " bounds") & (stage.row_lower == 0) & (slopes < 0)
        is_limit = (stage.row_lower != stage.row_upper) & stage.is_rule & ~is_piece & ~is_at_zero
        by_row = pd.Series(100 * np.abs(slopes) / size, stage.row_labels.tolist())[is_limit]
        prices = by_row.groupby(level=0, sort=False).sum()  # the rows of one rule are loosened together
        return prices[prices > _LEAST_PRICE].sort_values(ascending=False)
