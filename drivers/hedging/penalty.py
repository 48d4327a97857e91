"""The price and penalty terms of a scenario, −W·x − ρ/2·‖x − x̄‖², in an LP."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...models.curves import Pieces
from ..lp.batch import Batch
from ..lp.segments import Segments, selection, squared

TANGENTS = 6  # on each side of the consensus
_SPACING = 2.5  # with wider steps the iterates can cycle


class PHTerms(NamedTuple):
    """Arrays are (scenarios, hedged periods, states). Utility is scaled at `reference`."""

    price: np.ndarray  # W
    consensus: np.ndarray  # x̄
    rho: np.ndarray
    finest: np.ndarray  # the distance from x̄ to the penalty's first tangent
    farthest: np.ndarray  # and to its last
    reference: float

    def unpenalised(self) -> PHTerms:
        return self._replace(rho=0 * self.rho)

    def offsets(self) -> np.ndarray:
        """(scenarios, periods, states, tangents): where tangents touch the quadratic, from x̄."""
        outward = self.finest[..., None] * _SPACING ** np.arange(TANGENTS)
        # The last must outweigh the price, or a state without bounds would run away.
        beyond_price = 2 * np.abs(self.price) / np.where(self.rho > 0, self.rho, np.inf)
        outward[..., -1] = np.maximum.reduce([outward[..., -1], self.farthest, beyond_price])
        return np.concatenate([-outward[..., ::-1], np.zeros_like(outward[..., :1]), outward], axis=-1)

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
        consensus, price, rho = (array.reshape(-1, 1) for array in (own.consensus, own.price, own.rho))
        offsets = own.offsets().reshape(len(consensus), 2 * TANGENTS + 1)
        edges, slopes = squared(consensus, offsets)
        self._segments.shape(consensus.ravel(), Pieces(edges, rho * slopes - price))
