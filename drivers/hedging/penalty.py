"""The price and penalty terms of a scenario: −W·x − ρ/2·‖x − x̄‖²."""

from typing import NamedTuple

import numpy as np

from ...models.utility import Pieces
from ..lp.batch import Stack
from ..lp.segments import Segments, selection

_TANGENTS = 6  # on each side of the consensus
_SPACING = 2.5  # with wider steps the iterates can cycle


class Terms(NamedTuple):
    """Arrays are by scenario, date and hedged state."""

    price: np.ndarray  # W, in gain over `ref`
    consensus: np.ndarray  # x̄
    rho: np.ndarray  # (scenarios, dates)
    finest: float  # the distance from x̄ to the penalty's first tangent
    ref: float

    def unpenalised(self) -> "Terms":
        return self._replace(rho=0 * self.rho)


class Penalty:
    """The quadratic by its tangents, spaced geometrically around the consensus."""

    def __init__(self, stack: Stack, scenarios: np.ndarray, shared: np.ndarray, states: np.ndarray) -> None:
        """`scenarios` are the stack's blocks; only its `shared` (scenarios, dates) decisions are hedged."""
        members = np.flatnonzero(shared[scenarios[stack.block], stack.period])
        self._where = scenarios[stack.block[members]], stack.period[members]
        columns = stack.after[members][:, states].reshape(-1, 1)
        self._segments = Segments(stack.program, selection(columns, stack.program.width), 0.0, 2 * _TANGENTS + 1)

    def impose(self, terms: Terms) -> None:
        consensus, price = terms.consensus[self._where], terms.price[self._where]
        outward = terms.finest * _SPACING ** np.arange(_TANGENTS)
        outward[-1] = max(outward[-1], 1)
        offsets = np.r_[-outward[::-1], 0, outward]
        edges = consensus.reshape(-1, 1) + np.r_[-np.inf, (offsets[1:] + offsets[:-1]) / 2, np.inf]
        slopes = -price[..., None] - terms.rho[self._where][:, None, None] * offsets
        self._segments.shape(consensus.ravel(), Pieces(edges, slopes.reshape(-1, len(offsets))))
