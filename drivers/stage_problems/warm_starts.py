"""Known decisions of one date, from which the decisions at similar states are guessed without solving an LP.

A guess knows nothing of an edit's rules, so it is good only near a known decision. The known decisions therefore come
from the last backward pass, which covers many states, and from the last forward pass, which shows where the policy
really goes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..runtime.records import groups_of, join, take
from ..values.cut_table import Cuts, SharedCutTable
from .expected_value import ExpectedValue

_MOST_VISITS = 64  # so many decisions of a forward pass are kept for each Markov state


class Decided(NamedTuple):
    """Some decisions, each with the coefficients and the point of its cut."""

    before: np.ndarray  # (decisions, states)
    after: np.ndarray  # (decisions, states)
    cut: np.ndarray  # (decisions, states + 1)
    point: np.ndarray  # (decisions,)

    @property
    def cuts(self) -> Cuts:
        return Cuts(self.cut, self.point)


class KnownDecisions(NamedTuple):
    """Some decisions in one Markov state. The one that is most like a new state has the lowest cut at that state."""

    decided: Decided
    learned: int  # so many decisions are from a backward pass; those of a forward pass follow them
    table: SharedCutTable  # of just these decisions' cuts


class WarmStarts:
    """The known decisions of one stage solver, `by_state` for each Markov state that has any. They never change."""

    def __init__(self, future: ExpectedValue, by_state: Mapping[int, KnownDecisions]) -> None:
        self._future, self.by_state = future, by_state

    def updated(self, markov: np.ndarray, new: Decided) -> WarmStarts:
        """Return warm starts in which new decisions replace a Markov state's old ones, unless they are far fewer."""
        by_state = dict(self.by_state)
        for state, members in groups_of(markov):
            if state not in by_state or 2 * len(members) >= by_state[state].learned:
                by_state[state] = self._known(take(new, members), learned=len(members))
        return WarmStarts(self._future, by_state)

    def with_visits(self, markov: np.ndarray, visits: Decided) -> WarmStarts:
        """Return warm starts in which the decisions of a forward pass replace those of any earlier forward pass."""
        by_state = dict(self.by_state)
        for state, members in groups_of(markov):
            parts, learned = [take(visits, members[:: math.ceil(len(members) / _MOST_VISITS)])], 0
            if known := by_state.get(state):
                parts, learned = [take(known.decided, slice(known.learned)), *parts], known.learned
            by_state[state] = self._known(join(parts), learned)
        return WarmStarts(self._future, by_state)

    def _known(self, decided: Decided, learned: int) -> KnownDecisions:
        return KnownDecisions(decided, learned, self._future.function.table_of(decided.cuts))

    def guess(self, markov: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Guess the states after the best decisions from some states, (decisions, states)."""
        groups = groups_of(markov)
        if any(state not in self.by_state for state, _ in groups):
            return self._future.first_guess(markov, before)
        like_before, like_after = np.empty((2, *before.shape))
        cuts = np.empty((len(before), before.shape[1] + 1))
        for state, members in groups:
            known = self.by_state[state]
            like = take(known.decided, known.table.slot_of_lowest(before[members]))
            like_before[members], like_after[members], cuts[members] = like.before, like.after, like.cut
        return self._future.model.hints.guess_by_analogy(self._future.stage, before, like_before, like_after, cuts)
