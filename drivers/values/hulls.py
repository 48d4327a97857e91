"""Inner approximations, which lie below a lattice's value functions as cuts lie above them.

A *hull* is some states after the decision of one date, each with a value that the policy is proved to reach from there.
The value is concave, so any mean of those states is worth at least the same mean of their values.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Hull(NamedTuple):
    """The corners of one date's hulls, of all Markov states. Values are amounts at points, as in `cuts.py`."""

    markov: np.ndarray  # (corners,)
    after: np.ndarray  # (corners, states)
    amount: np.ndarray  # (corners,)
    point: np.ndarray  # (corners,)
    money: np.ndarray  # (corners,) the money before the decision that led to the corner

    @classmethod
    def empty(cls, states: int) -> Hull:
        return cls(np.zeros(0, int), np.zeros((0, states)), np.zeros(0), np.zeros(0), np.zeros(0))
