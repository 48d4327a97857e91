"""Testing the rules that hold on every outcome, such as a funding floor, in outcomes that the scenarios do not have.

A stage that is built on a single outcome has each such rule for just that outcome. Building one for every fresh outcome
would be slow. But the rule's coefficients are linear in the outcome's growth factors, flows and returns, so a few
stages give them for all outcomes.
"""

from collections import Counter
from functools import partial

import numpy as np

from ...models.edits import TracedBlock
from ...models.stage import Situation, build_stage
from ...models.tolerances import LOOSE_LP_TOLERANCE, RULE_TOLERANCE, TINY
from ...scenarios import InputError
from ...scenarios.tree import Outcomes
from ..lp.compiled import Compiled
from ..lp.compiler import compile_stages
from ..lp.stage import Stage

_CHECKS = 3  # further stages, by which the linear form is tested
_FEATURES_SEEN = 4000  # the stages' outcomes are chosen among so many


class OutcomeRules:
    """The rules of one period that hold on every outcome, in some given outcomes.

    Attributes:
        names: The names of those rules. A rule that cannot be tested in this way is not among them.
    """

    def __init__(self, model: Compiled, period: int, markov_state: str | None, returns: np.ndarray) -> None:
        """`model` must have its edits, and `returns` is (outcomes, assets + series)."""
        self._model, self._period, self.names = model, period, list[str]()
        if not model.sees_outcomes or period >= model.problem.periods:
            return
        try:
            self._fit(partial(self._stage_on, markov_state), returns)
        except InputError:  # the edit cannot take a single outcome
            self.names = []

    def _stage_on(self, markov_state: str | None, returns: np.ndarray) -> Stage:
        model, block, outcomes = (
            self._model,
            TracedBlock(markov_state),
            Outcomes(np.full(len(returns), 1 / len(returns)), returns),
        )
        built = build_stage(block, model.data, Situation(self._period, outcomes, model.short_before[self._period], ()))
        return compile_stages(block, built.outputs)[0]

    def _fit(self, stage_on: partial[Stage], returns: np.ndarray) -> None:
        """Find the rules, and each row's coefficients and limits as linear functions of an outcome's features."""
        from scipy.linalg import qr  # imported late, as it slows every start

        first = stage_on(returns[:1])
        if not (is_tested := _on_every_outcome(first, stage_on(returns[[0, 0]]))).any():
            return
        features = self._features(returns[:_FEATURES_SEEN])
        scale = np.maximum(np.abs(features).max(axis=0), TINY)
        _, triangle, order = qr((features / scale).T, mode="economic", pivoting=True)
        chosen = order[: np.count_nonzero(np.abs(np.diag(triangle)) > 1e-9) + _CHECKS]
        stages = [stage_on(returns[[outcome]]) for outcome in chosen]
        if not all(
            np.array_equal(s.row_names, first.row_names) and s.matrix.shape == first.matrix.shape for s in stages
        ):
            return
        # Each row becomes its coefficients, then its two limits. An infinite limit is noted apart, and is 0 here.
        rows = np.array(
            [
                np.column_stack([s.matrix[is_tested].toarray(), s.row_lower[is_tested], s.row_upper[is_tested]])
                for s in stages
            ]
        )
        self._has_limit, rows = np.isfinite(rows[0, :, -2:]), np.where(np.isfinite(rows), rows, 0)
        fitted = np.linalg.lstsq(features[chosen] / scale, rows.reshape(len(chosen), -1), 1e-10)[0]
        self._rows = (fitted / scale[:, None]).reshape(-1, *rows.shape[1:])  # (features, rows, columns + 2)
        errors = np.abs(np.tensordot(features[chosen], self._rows, 1) - rows).max(axis=(0, 2))
        self._labels, self._columns, self._scale = (
            first.row_labels[is_tested],
            first.column_names,
            first.row_scale[is_tested],
        )
        not_linear = set(self._labels[errors > LOOSE_LP_TOLERANCE * self._scale].tolist())
        self.names = [name for name in dict.fromkeys(self._labels.tolist()) if name not in not_linear]

    def _features(self, returns: np.ndarray) -> np.ndarray:
        dynamics, date = self._model.dynamics, self._period + 1
        motion = np.broadcast_arrays(dynamics.growth(returns, date), dynamics.flow(returns, date))
        return np.column_stack([np.ones(len(returns)), *motion, returns])

    def missed(self, stage: Stage, decisions: np.ndarray, returns: np.ndarray) -> dict[str, np.ndarray]:
        """Return by how much each rule is missed in each outcome, after one decision or after one for each outcome."""
        if not self.names:
            return {}
        places = {name: place for place, name in enumerate(stage.column_names.tolist())}
        padded = np.column_stack([decisions, np.zeros(len(decisions))])
        values, features = padded[:, [places.get(name, -1) for name in self._columns.tolist()]], self._features(returns)
        by_feature = np.tensordot(values, self._rows[..., :-2], (1, 2))  # (decisions, features, rows)
        activity = (features[:, None] @ by_feature)[:, 0]
        beyond = (np.tensordot(features, self._rows[..., -2:], 1) - activity[..., None]) * [1, -1]
        by_row = (beyond * self._has_limit).max(axis=2)
        size = np.maximum(np.abs(decisions[:, stage.money]).sum(axis=1, keepdims=True), 1)
        by_row *= by_row > RULE_TOLERANCE * size * self._scale
        return {name: by_row[:, self._labels == name].max(axis=1) for name in self.names}


def _on_every_outcome(single: Stage, double: Stage) -> np.ndarray:
    """Mark the rows of a stage on one outcome that a stage on two has twice, and that have no variable by outcome.

    A rule with such a variable, such as a shortfall, can be kept in any outcome.
    """
    variables = [[name.split("[")[0] for name in stage.column_names.tolist()] for stage in (single, double)]
    of_single, of_double = map(Counter, variables)
    is_by_outcome = np.array([of_double[name] > of_single[name] for name in variables[0]])
    is_soft = abs(single.matrix) @ is_by_outcome > 0
    once, twice = (Counter(stage.row_labels.tolist()) for stage in (single, double))
    return np.array([twice[label] == 2 * once[label] for label in single.row_labels.tolist()]) & ~np.isin(
        single.row_labels, single.row_labels[is_soft]
    )
