"""Known decisions of one date, from which the decisions at similar states are guessed without solving an LP."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..runtime.records import groups_of, take
from ..values.cut_table import Cuts, SharedCutTable
from .expected_value import ExpectedValue


class KnownDecisions(NamedTuple):
    """Some decisions in one Markov state. The one that is most like a new state has the lowest cut at that state."""

    before: np.ndarray  # (decisions, states)
    after: np.ndarray  # (decisions, states)
    cuts: Cuts
    table: SharedCutTable  # of just these cuts


class WarmStarts:
    """The known decisions of one stage solver, `by_state` for each Markov state that has any. They never change."""

    def __init__(self, future: ExpectedValue, by_state: Mapping[int, KnownDecisions]) -> None:
        self._future, self.by_state = future, by_state

    def updated(self, markov: np.ndarray, before: np.ndarray, after: np.ndarray, cuts: Cuts) -> WarmStarts:
        """Return warm starts in which new decisions replace a Markov state's old ones, unless they are far fewer."""
        by_state = dict(self.by_state)
        for state, members in groups_of(markov):
            if state not in by_state or 2 * len(members) >= len(by_state[state].before):
                new = take(cuts, members)
                table = self._future.function.table_of(new)
                by_state[state] = KnownDecisions(before[members], after[members], new, table)
        return WarmStarts(self._future, by_state)

    def guess(self, markov: np.ndarray, before: np.ndarray) -> np.ndarray:
        """Guess the states after the best decisions from some states, (decisions, states)."""
        groups = groups_of(markov)
        if any(state not in self.by_state for state, _ in groups):
            return self._future.first_guess(markov, before)
        like_before, like_after = np.empty((2, *before.shape))
        cuts = np.empty((len(before), before.shape[1] + 1))
        for state, members in groups:
            known = self.by_state[state]
            like = known.table.slot_of_lowest(before[members])
            like_before[members], like_after[members] = known.before[like], known.after[like]
            cuts[members] = known.cuts.coefficients[like]
        return self._future.model.hints.guess_by_analogy(self._future.stage, before, like_before, like_after, cuts)
