"""The tangents and cuts of a Pyomo scenario model, kept up with its solutions.

Each term's utility is scaled at an *anchor*, a wealth near its own, so that its rows have slopes near 1. Its weight in
the objective turns that into utility scaled at the subproblem's reference wealth.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...models.curves import CLEARANCE, Curve
from ...models.scenario import ScenarioModel
from ..lp.program import HIGHEST
from ..stage_problems.search import WALL
from ..values.cut_table import Cuts
from ..values.cuts import RESCALE, CutFunction

_LADDER = np.array([-1, -1 / 3, -1 / 9, 0, 1 / 9, 1 / 3, 1])  # the first tangents, in shares of the usual reach
_MOST_ROWS = 60  # of one kind for one term; past that, the older half goes


class Term(ABC):
    """One utility term. `centre` is where its latest tangent touches."""

    utility: Any  # its variable in the model
    weight: Any  # its parameter

    def __init__(self, model: ScenarioModel, node: str, curve: Curve, centre: float) -> None:
        self._model, self._node, self._curve = model, node, curve
        self.centre = self.anchor = centre
        self._points: list[float] = []  # of the tangents that were added to the ladder
        self._tangents = 0  # in the model

    def touch(self, point: float) -> None:
        """Add a tangent."""
        self.centre = point
        self._points.append(point)
        drift = float(self._curve.marginal(point, self.anchor))
        if len(self._points) > _MOST_ROWS or not 1 / RESCALE < drift < RESCALE:
            self.restate()
        else:
            self._add_tangents(self._lines_at(np.array([point])))

    def restate(self) -> None:
        """Write all rows anew, anchored at the centre."""
        curve, self.anchor = self._curve, max(self.centre, self._curve.floor + CLEARANCE)
        self._remove_rows()
        kept = np.array(self._points[-_MOST_ROWS // 2 :])
        slopes = curve.marginal(kept, self.anchor)
        kept = kept[(slopes > RESCALE**-2) & (slopes < RESCALE**2)]
        self._points, self._tangents = kept.tolist(), 0
        reach = curve.step_range(np.array([self.anchor]), 1.0)[1]
        self._add_tangents(np.unique(np.vstack([self._ladder(reach * _LADDER), self._lines_at(kept)]), axis=0))

    def _lines_at(self, points: np.ndarray) -> np.ndarray:
        """(tangents, 2) slope and intercept."""
        slopes, heights = self._curve.tangent_line(points, self.anchor)
        return np.column_stack([slopes, heights - slopes * points])

    def _add_tangents(self, lines: np.ndarray) -> None:
        for slope, intercept in lines.tolist():
            self._add_tangent(self._tangents, slope, intercept)
            self._tangents += 1

    def _ladder(self, steps: np.ndarray) -> np.ndarray:
        """The lines that touch at these steps from the anchor."""
        return self._curve.lines(self.anchor, self.anchor, steps)

    @abstractmethod
    def _add_tangent(self, number: int, slope: float, intercept: float) -> None: ...

    @abstractmethod
    def _remove_rows(self) -> None: ...


class WealthTerm(Term):
    def __init__(self, model: ScenarioModel, node: str, curve: Curve, centre: float) -> None:
        super().__init__(model, node, curve, centre)
        self.utility, self.weight = model.utility[node], model.utility_weight[node]
        self.restate()

    def _add_tangent(self, number: int, slope: float, intercept: float) -> None:
        self._model.add_tangent(self._node, number, slope, intercept)

    def _remove_rows(self) -> None:
        for number in range(self._tangents):
            del self._model.tangent[self._node, number]


class SpendingTerm(Term):
    def __init__(self, model: ScenarioModel, node: str, curve: Curve, centre: float) -> None:
        super().__init__(model, node, curve, centre)
        self.utility, self.weight = model.spending_utility[node], model.spending_weight[node]
        self.restate()

    def _add_tangent(self, number: int, slope: float, intercept: float) -> None:
        self._model.add_spending_tangent(self._node, number, slope, intercept)

    def _remove_rows(self) -> None:
        for number in range(self._tangents):
            del self._model.spending_tangent[self._node, number]


class FrontierTerm(Term):
    """The utility of an amount that lies below the value function's cuts."""

    def __init__(self, model: ScenarioModel, node: str, function: CutFunction, centre: float, first: Cuts) -> None:
        super().__init__(model, node, function.model.curve, centre)
        self.utility, self.weight = model.future_utility[node], model.future_weight[node]
        self._function, self._cuts, self._written = function, [first], 0
        model.future[node].bounds = function.least_amount, HIGHEST
        self.restate()

    def cut(self, cut: Cuts) -> None:
        """Add one, unless the model has it."""
        if any(np.array_equal(cut.coefficients, other.coefficients) for other in self._cuts):
            return
        self._cuts.append(cut)
        if len(self._cuts) > _MOST_ROWS:
            self._cuts = self._cuts[-_MOST_ROWS // 2 :]
            self.restate()
        else:
            self._write(cut)

    def restate(self) -> None:
        super().restate()
        for cut in self._cuts:
            self._write(cut)

    def _write(self, cut: Cuts) -> None:
        """A cut that is too steep at this anchor waits for a poorer one, to which the solution's fall will lead."""
        *slopes, intercept = self._function.converted(cut, np.array([self.anchor]))[0].tolist()
        if max(map(abs, slopes)) <= WALL:
            self._model.add_cut(self._node, self._written, slopes, intercept)
            self._written += 1

    def _lines_at(self, points: np.ndarray) -> np.ndarray:
        touching = self._function.tangent_points(points, self.anchor)
        return super()._lines_at(touching[touching != self.anchor])  # the ladder has the one at the anchor

    def _ladder(self, steps: np.ndarray) -> np.ndarray:
        return super()._lines_at(self._function.tangent_points(self._curve.shift(self.anchor, steps), self.anchor))

    def _add_tangent(self, number: int, slope: float, intercept: float) -> None:
        self._model.add_future_tangent(self._node, number, slope, intercept)

    def _remove_rows(self) -> None:
        for number in range(self._tangents):
            del self._model.future_tangent[self._node, number]
        for number in range(self._written):
            del self._model.cut[self._node, number]
        self._written = 0
