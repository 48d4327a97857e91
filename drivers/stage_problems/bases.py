"""The optimal bases of recent stage problems, from which the simplex method starts at similar states.

The hints give a good first basis for the built-in trades, but know nothing of an edit's rules. Each of those rules then
costs about a pivot, of which a neighbour's basis saves two in three.
"""

import numpy as np

from ..lp.stage import Stage

_MANY_RULES = 64  # with fewer, reading the bases takes as long as the pivots that they save
_REMEMBERED = 256


class KnownBases:
    """Recent bases of one stage. A basis is a mask, (columns + rows,), of the stage's basic columns and slack rows."""

    def __init__(self, stage: Stage) -> None:
        self.are_useful = stage.is_rule.sum() >= _MANY_RULES and not stage.integer.any()
        self._states = np.zeros((0, len(stage.after)))
        self._bases = np.zeros((0, sum(stage.matrix.shape)), bool)

    def remember(self, states: np.ndarray, bases: np.ndarray) -> None:
        """Keep the optimal bases of the problems that start from some states, (problems, states)."""
        self._states = np.vstack([self._states, states])[-_REMEMBERED:]
        self._bases = np.vstack([self._bases, bases])[-_REMEMBERED:]

    def nearest(self, states: np.ndarray) -> np.ndarray | None:
        """Return the basis of the known state that is nearest to each of some states, or None if none is known."""
        if not len(self._states):
            return None
        newest_first = self._states[::-1]  # so that a state that was solved twice gives its later basis
        distances = (newest_first**2).sum(axis=1) - 2 * states @ newest_first.T  # squared, less a part for each row
        return self._bases[::-1][distances.argmin(axis=1)]
