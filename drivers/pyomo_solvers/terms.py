"""The tangents and cuts of a Pyomo scenario model's utility terms, which are added as its solutions call for them.

Each term's utility is scaled at a *reference* near the term's own amount, so that its rows have slopes near 1. The
term's weight in the objective turns that into utility scaled at the whole subproblem's reference.
"""

from collections.abc import Sequence

import numpy as np

from ...models.curves import Curve
from ...models.objective import Objective, TermsOnTree
from ...models.scenario import FUTURE, ScenarioModel
from ...models.tolerances import HUGE, NEAR_THE_FLOOR, REFERENCE_CLEARANCE, RESCALE, STEEPEST_CUT
from ..lp.utility_terms import gentle_points
from ..values.cut_table import Cuts
from ..values.cuts import CutFunction

_LADDER = np.array([-1, -1 / 3, -1 / 9, 0, 1 / 9, 1 / 3, 1])  # the first tangents, in shares of the usual reach
_MOST_ROWS = 60  # of tangents, or of cuts, for one term; past that, the older half goes


class Term:
    """One utility term at one node.

    Attributes:
        amount, utility, weight: The term's two variables and its parameter in the model.
        point: Where the latest tangent touches.
    """

    def __init__(self, model: ScenarioModel, name: str, node: str, curve: Curve, point: float) -> None:
        self._model, self._name, self._node, self._curve = model, name, node, curve
        self._components = components = model.components_of(name)
        self.amount, self.utility = components.amount[node], components.utility[node]
        self.weight = components.weight[node]
        self.point = self.reference = point
        self._points: list[float] = []  # of the tangents that were added to the ladder
        self._tangent_count = 0  # in the model
        self._restate()

    def add_tangent(self, point: float) -> None:
        self.point = point
        self._points.append(point)
        drift = float(self._curve.marginal(point, self.reference))
        if len(self._points) > _MOST_ROWS or not 1 / RESCALE < drift < RESCALE:
            self._restate()
        else:
            self._write_tangents(self._added_lines(np.array([point])))

    def _restate(self) -> None:
        """Move the reference to the latest point, and write the ladder and the recent tangents anew."""
        curve, self.reference = self._curve, max(self.point, self._curve.floor + REFERENCE_CLEARANCE)
        for number in range(self._tangent_count):
            del self._components.tangent[self._node, number]
        kept = np.array(self._points[-_MOST_ROWS // 2 :])
        slopes = curve.marginal(kept, self.reference)
        kept = kept[(slopes > RESCALE**-2) & (slopes < RESCALE**2)]
        self._points, self._tangent_count = kept.tolist(), 0
        reach = curve.step_range(np.array([self.reference]), 1.0)[1]
        self._write_tangents(np.unique(np.vstack([self._ladder(reach * _LADDER), self._added_lines(kept)]), axis=0))

    def _ladder(self, steps: np.ndarray) -> np.ndarray:
        """Return the tangents at some steps from the reference, as (tangents, 2) slopes and intercepts."""
        return self._curve.lines(self.reference, self.reference, steps)

    def _added_lines(self, points: np.ndarray) -> np.ndarray:
        """Return the tangents that some points add to the ladder, in the same form."""
        slopes, heights = self._curve.tangent_line(points, self.reference)
        return np.column_stack([slopes, heights - slopes * points])

    def _write_tangents(self, lines: np.ndarray) -> None:
        for slope, intercept in lines.tolist():
            self._model.add_tangent(self._name, self._node, self._tangent_count, slope, intercept)
            self._tangent_count += 1


def first_points(curve: Curve, guess: np.ndarray) -> np.ndarray:
    """Return where terms get their first tangents: at a guess of their amounts, unless that guess is on the floor."""
    return np.where(guess > curve.floor + REFERENCE_CLEARANCE, guess, max(1.0, curve.floor + 1))


def lowest_next_points(curve: Curve, points: np.ndarray) -> np.ndarray:
    """Return how far down the next tangents may follow a solution.

    Tangents overrate a fall, so solutions may plunge.
    """
    return np.maximum(curve.shift(points, -2 * curve.step_range(points, 1.0)[1]), curve.floor + NEAR_THE_FLOOR)


class AddendTerms:
    """The terms that edits have added with one other utility than the problem's. States are (decisions, states)."""

    def __init__(
        self, model: ScenarioModel, addend: Objective, table: TermsOnTree, names: Sequence[str], guess: np.ndarray
    ) -> None:
        """`names` are those of the tree's nodes, and `guess` is at the states after the decisions."""
        self._addend, self._table, self._weights = addend, table, table.weight
        rows = zip(table.name, table.node, first_points(addend.curve, self.amounts(guess)), strict=True)
        self.terms = [Term(model, name, names[node], addend.curve, point) for name, node, point in rows]

    def amounts(self, after: np.ndarray) -> np.ndarray:
        return self._table.amounts(0 * after, after)

    def set_weights(self, reference: float, scale: float) -> float:
        """Weigh the terms as `scale` × the objective's utility scaled at a reference. Return the constant left out."""
        self._reference, self.references = reference, np.array([term.reference for term in self.terms])
        self._slopes = self._weights * self._addend.marginal(self.references, reference)
        self._heights = self._weights * self._addend.scaled(self.references, reference)
        for term, slope in zip(self.terms, self._slopes.tolist(), strict=True):
            term.weight.set_value(scale * slope)
        return float(self._heights.sum())

    def refine(self, after: np.ndarray, allowed: float) -> bool:
        """Add tangents if the model overrates the addend's terms by more than `allowed`, and say whether it did."""
        amounts, utilities = self.amounts(after), np.array([term.utility.value for term in self.terms], float)
        excess = (
            self._heights + self._slopes * utilities - self._weights * self._addend.scaled(amounts, self._reference)
        )
        if excess.sum() <= allowed:
            return False
        lowest = lowest_next_points(self._addend.curve, np.array([term.point for term in self.terms]))
        points = gentle_points(self._addend, np.maximum(amounts, lowest), self._weights, self._reference)
        for place in np.flatnonzero(excess > allowed / (2 * len(excess))).tolist():
            self.terms[place].add_tangent(float(points[place]))
        return True


class FrontierTerm(Term):
    """The utility of the future at one node of the frontier. Its amount lies below the value function's cuts."""

    def __init__(self, model: ScenarioModel, node: str, function: CutFunction, point: float, first_cut: Cuts) -> None:
        self._function, self._cuts, self._cut_count = function, [first_cut], 0
        model.future[node].bounds = function.least_amount, HUGE
        super().__init__(model, FUTURE, node, function.model.curve, point)

    def add_cut(self, cut: Cuts) -> None:
        """Add one cut, unless the model has it already."""
        if any(np.array_equal(cut.coefficients, other.coefficients) for other in self._cuts):
            return
        self._cuts.append(cut)
        if len(self._cuts) > _MOST_ROWS:
            self._cuts = self._cuts[-_MOST_ROWS // 2 :]
            self._restate()
        else:
            self._write_cut(cut)

    def _restate(self) -> None:
        for number in range(self._cut_count):
            del self._model.cut[self._node, number]
        self._cut_count = 0
        super()._restate()
        for cut in self._cuts:
            self._write_cut(cut)

    def _write_cut(self, cut: Cuts) -> None:
        """Put a cut into the model. One that is too steep waits for the poorer reference that a plunge will bring."""
        *slopes, intercept = self._function.converted(cut, np.array([self.reference]))[0].tolist()
        if max(map(abs, slopes)) <= STEEPEST_CUT:
            self._model.add_cut(self._node, self._cut_count, slopes, intercept)
            self._cut_count += 1

    def _ladder(self, steps: np.ndarray) -> np.ndarray:
        points = self._curve.shift(self.reference, steps)
        return super()._added_lines(self._function.tangent_points(points, self.reference))

    def _added_lines(self, points: np.ndarray) -> np.ndarray:
        touching = self._function.tangent_points(points, self.reference)
        return super()._added_lines(touching[touching != self.reference])  # the ladder has the one at the reference
