"""The price and penalty terms of a scenario, −W·x − ρ/2·‖x − x̄‖², in an LP."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.curves import Pieces
from ...models.scenario import PENALTY_PIECES, penalty_pieces
from ..lp.batch import Batch
from ..lp.segments import Segments, selection


class PHTerms(NamedTuple):
    """The terms of all scenarios, in arrays (scenarios, hedged periods, states). Utility is scaled at `reference`."""

    price: np.ndarray  # W
    consensus: np.ndarray  # x̄
    rho: np.ndarray
    finest: np.ndarray  # the distance from x̄ to the penalty's first tangent
    farthest: np.ndarray  # the longest likely distance from x̄
    reference: float

    @property
    def shared_reference(self) -> float | None:
        """The reference that all scenarios must use. It is None while there is no penalty, and each may use its own."""
        return self.reference if self.rho.any() else None

    def unpenalised(self) -> PHTerms:
        return self._replace(rho=0 * self.rho)

    def penalty(self) -> Pieces:
        """Return the penalty as a piecewise-linear function for each entry of the arrays, in flat order."""
        return penalty_pieces(*(array.reshape(-1, 1) for array in self[:-1]))

    def of(self, where: tuple[np.ndarray | int, np.ndarray]) -> PHTerms:
        """Return the terms of some scenarios and periods."""
        return PHTerms._make([*(array[where] for array in self[:-1]), self.reference])


class Penalty:
    """The price and penalty terms in a batch's LP. `ScenarioModel` states the same terms in Pyomo."""

    def __init__(self, batch: Batch, scenarios: np.ndarray, shared: np.ndarray) -> None:
        """`scenarios` are the batch's subproblems. Only `shared` (scenarios, periods) decisions are hedged."""
        hedged = np.flatnonzero(shared[scenarios[batch.subproblem], batch.period])
        self._where = scenarios[batch.subproblem[hedged]], batch.period[hedged]
        columns = batch.after[hedged].reshape(-1, 1)
        self._segments = Segments(batch.program, selection(columns, batch.program.width), 0.0, PENALTY_PIECES)

    def impose(self, terms: PHTerms) -> None:
        """Set the costs and bounds that stand for these terms."""
        hedged = terms.of(self._where)
        edges, slopes = hedged.penalty()
        self._segments.shape(hedged.consensus.ravel(), Pieces(edges, slopes - hedged.price.reshape(-1, 1)))
