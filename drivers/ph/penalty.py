"""The price and penalty terms of a scenario, −W·x − ρ/2·‖x − x̄‖², in an LP."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.curves import Pieces
from ..lp.batch import Batch
from ..lp.segments import Segments, selection, squared

TANGENTS = 6  # on each side of the consensus
_SPACING = 2.5  # with wider steps the iterates can cycle
_STEEPEST = 1e9  # with larger costs, HiGHS may call a feasible LP infeasible


class PHTerms(NamedTuple):
    """Arrays are (scenarios, hedged periods, states). Utility is scaled at `reference`."""

    price: np.ndarray  # W
    consensus: np.ndarray  # x̄
    rho: np.ndarray
    finest: np.ndarray  # the distance from x̄ to the penalty's first tangent
    farthest: np.ndarray  # the longest likely distance from x̄
    reference: float

    def unpenalised(self) -> PHTerms:
        return self._replace(rho=0 * self.rho)

    def pieces(self) -> Pieces:
        """−W·x − ρ/2·(x − x̄)² for each entry, flattened, by tangents.

        A penalty flatter than the square would let the multiplier update overshoot, and the iterates diverge. So past
        the tangents it is steeper: enough to outweigh the price, or a state without bounds would run away.
        """
        price, consensus, rho, finest, farthest = (array.reshape(-1, 1) for array in self[:-1])
        outward = finest * _SPACING ** np.arange(TANGENTS)
        edges, slopes = squared(consensus, np.hstack([-outward[:, ::-1], 0 * finest, outward]))
        slopes *= rho
        steepest = np.maximum.reduce([slopes[:, :1], rho * farthest, 2 * np.abs(price) * (rho > 0)])
        slopes = np.hstack([steepest, slopes[:, 1:-1], -steepest]) - price
        return Pieces(edges, np.clip(slopes, -_STEEPEST, _STEEPEST))

    def of(self, where: tuple[np.ndarray, np.ndarray] | int) -> PHTerms:
        """Just those of some scenarios and periods."""
        return PHTerms(*(array[where] for array in self[:-1]), self.reference)  # type: ignore[call-arg]


class Penalty:
    """The quadratic by its tangents, as bounded segments."""

    def __init__(self, batch: Batch, scenarios: np.ndarray, shared: np.ndarray) -> None:
        """`scenarios` are the batch's subproblems. Only `shared` (scenarios, periods) decisions are hedged."""
        hedged = np.flatnonzero(shared[scenarios[batch.subproblem], batch.period])
        self._where = scenarios[batch.subproblem[hedged]], batch.period[hedged]
        columns = batch.after[hedged].reshape(-1, 1)
        self._segments = Segments(batch.program, selection(columns, batch.program.width), 0.0, 2 * TANGENTS + 1)

    def impose(self, terms: PHTerms) -> None:
        own = terms.of(self._where)
        self._segments.shape(own.consensus.ravel(), own.pieces())
