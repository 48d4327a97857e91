"""Value functions by cuts, which lie above the true ones and so prove bounds. There are two kinds."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from ...models.curves import CLEARANCE, HyperbolicCurve
from ..convergence.checkpoint import Saved
from ..lp.batch import Batch
from ..lp.compiled import Compiled
from ..lp.subproblems import NONE, Solved, Subproblems
from ..runtime.storage import Arrays
from .cut_table import Cuts, DateTable, SharedCutTable, height
from .records import take
from .value_function import FeasibilityTerm, ValueFunction, cut_through

RESCALE = 100.0  # cuts on utility are put into an LP anew when marginal utility has changed by this factor
_WIDE_GAP = 20.0  # between the marginal utilities of neighbouring cuts
_STEPS_DOWN = np.r_[0, np.geomspace(0.02, 30, 100)]


class Mean(NamedTuple):
    amount: np.ndarray  # (rows,)
    point: np.ndarray
    prices: np.ndarray  # (rows, terms) the slopes of the amount in those of the terms


class CutFunction(ValueFunction):
    """Either kind gives the future's value as a pair, in units of wealth: an *amount* a and a *point* p.

    The pair means a utility of U(p) + U'(p) · (a − p). A cut is linear in a, and has one p. For cuts on the certainty
    equivalent, p is always a itself.
    """

    tables: list[DateTable]  # by date
    bend_in_wealth: ClassVar[float]  # roughly, against its bend in the weights where trading has costs
    is_smooth: ClassVar[bool]  # whether its expectation has the utility's bend, which Newton's method needs

    def learn(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> None:
        self.tables[period].add(rows, cuts, states, margin=1e-9)

    def table_of(self, cuts: Cuts) -> SharedCutTable:
        """A function that has just these cuts."""
        table = SharedCutTable(cuts.coefficients.shape[1] - 1, self.tables[-1].curve)
        table.extend(cuts)
        return table

    def outline(self, period: int, rows: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cuts = self.tables[period].lowest(rows, states)
        amounts = np.minimum(height(cuts.coefficients, states), 1e6)
        return self.points(cuts, amounts), cuts.coefficients[:, self.model.dynamics.cash]

    def _learned(self) -> dict[str, Sequence[Saved]]:
        return {"cuts": self.tables}

    @property
    @abstractmethod
    def least_amount(self) -> float:
        """That has any utility."""

    @abstractmethod
    def points(self, cuts: Cuts, amounts: np.ndarray) -> np.ndarray:
        """Of these cuts where they have these heights."""

    @abstractmethod
    def slope_ratio(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The factor of `conversion` alone."""

    @abstractmethod
    def conversion(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Factor and offset that turn an amount at one point into the amount, at another, of the same value."""

    @abstractmethod
    def tangent_points(self, points: np.ndarray, anchor: float) -> np.ndarray:
        """Where utility's tangents touch, for amounts near these points from cuts that are `converted` to an anchor."""

    def anchors_for(self, cuts: Cuts) -> np.ndarray:
        """Points at which an LP can hold these cuts."""
        return np.maximum(cuts.points, self.model.curve.floor + CLEARANCE)

    def converted(self, cuts: Cuts, points: np.ndarray) -> np.ndarray:
        """The same cuts as coefficients of amounts at these points."""
        factor, offset = self.conversion(cuts.points, points)
        coefficients = cuts.coefficients * factor[:, None]
        coefficients[:, -1] += offset
        return coefficients

    @abstractmethod
    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        """Of each row of some values, (rows, terms), with weights (terms,) that sum to 1."""

    @abstractmethod
    def certainty_equivalent(self, amount: float, point: float) -> float: ...

    @abstractmethod
    def homogeneous_from(self, period: int) -> bool:
        """Whether cuts pass through the origin from this date on, so that each holds at every level of wealth."""


def cut_function(model: Compiled, rows: Sequence[int]) -> CutFunction:
    """On the certainty equivalent where that is concave, since it is nearly linear and takes far fewer cuts."""
    concave = isinstance(model.curve, HyperbolicCurve) and not model.has_rewards
    return CertaintyCuts(model, rows) if concave else UtilityCuts(model, rows)


class CertaintyCuts(CutFunction):
    """Cuts above the certainty equivalent of the future."""

    stored_name, bend_in_wealth, is_smooth = "cuts", 0.1, True

    def __init__(self, model: Compiled, rows: Sequence[int]) -> None:
        super().__init__(model, rows)
        self.tables = self._empty_tables()

    @property
    def description(self) -> str:
        return "homogeneous cuts" if self.homogeneous_from(1) else "certainty-equivalent cuts"

    def attach(self, batch: Batch, rows: np.ndarray) -> _CertaintyTerm:
        return _CertaintyTerm(self, batch, rows)

    def cuts_from(self, subproblems: Subproblems, solved: Solved) -> Cuts:
        bound, factor = subproblems.terms.certainty_bound(solved.solution)
        return Cuts.without_points(cut_through(solved.incoming, bound, solved.slopes * factor[:, None]))

    def points(self, cuts: Cuts, amounts: np.ndarray) -> np.ndarray:
        return amounts

    def slope_ratio(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return np.ones(len(points))

    def conversion(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(points)), np.zeros(len(points))

    def tangent_points(self, points: np.ndarray, anchor: float) -> np.ndarray:
        return points

    @property
    def least_amount(self) -> float:
        return self.model.curve.floor

    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        """The point is the certainty equivalent."""
        curve, poorest = self.model.curve, points.min(axis=1)
        point = curve.certainty_equivalent(curve.scaled(points, poorest[:, None]) @ weights, poorest)
        prices = weights * curve.marginal(points, point[:, None])
        return Mean(point + (prices * (amounts - points)).sum(axis=1), point, prices)

    def certainty_equivalent(self, amount: float, point: float) -> float:
        return amount

    def homogeneous_from(self, period: int) -> bool:
        return self.model.homogeneous_from(period)


class UtilityCuts(CutFunction):
    """Cuts above the expected utility of the future, which is concave for any utility."""

    stored_name, bend_in_wealth, is_smooth = "plain cuts", 1.0, False

    def __init__(self, model: Compiled, rows: Sequence[int]) -> None:
        super().__init__(model, rows)
        self.tables = self._empty_tables(model.curve)

    @property
    def description(self) -> str:
        return "plain cuts"

    def attach(self, batch: Batch, rows: np.ndarray) -> _UtilityTerm:
        return _UtilityTerm(self, batch, rows)

    def points(self, cuts: Cuts, amounts: np.ndarray) -> np.ndarray:
        return cuts.points

    def slope_ratio(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        return self.model.curve.marginal(points, others)

    def conversion(self, points: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope, at_point = self.model.curve.tangent_line(points, others)
        return slope, others + at_point - slope * points

    def tangent_points(self, points: np.ndarray, anchor: float) -> np.ndarray:
        return np.array([anchor])

    @property
    def least_amount(self) -> float:
        return -np.inf

    def anchors_for(self, cuts: Cuts) -> np.ndarray:
        """A cut that is very steep at its own point is gentle at a poorer one."""
        curve, anchors = self.model.curve, super().anchors_for(cuts)
        slopes = np.abs(cuts.coefficients[:, : self.model.dynamics.first_carried]).max(axis=1)
        if (steep := slopes > RESCALE**2).any():
            ladder = np.maximum(curve.shift(anchors[steep, None], -_STEPS_DOWN), curve.floor + CLEARANCE)
            within = curve.marginal(ladder, anchors[steep, None]) <= slopes[steep, None]  # (cuts, steps)
            anchors[steep] = ladder[np.arange(len(ladder)), within.sum(axis=1) - 1]
        return anchors

    def mean(self, amounts: np.ndarray, points: np.ndarray, weights: np.ndarray) -> Mean:
        """The point has about the mean marginal utility, by interpolation between the two points around that."""
        curve, order, each = self.model.curve, np.argsort(points, axis=1), np.arange(len(points))
        rising = np.minimum(points[each[:, None], order], self.model.richest_reference)
        marginal = np.maximum(curve.marginal(rising, rising[:, :1]), 1e-300)
        mean = (marginal * weights[order]).sum(axis=1)
        richer = np.minimum((marginal > mean[:, None]).sum(axis=1), len(weights) - 1)
        poorer = np.maximum(richer - 1, 0)
        fall = np.maximum(np.log(marginal[each, poorer] / marginal[each, richer]), 1e-12)
        share = np.clip(np.log(marginal[each, poorer] / mean) / fall, 0, 1)
        point = (1 - share) * rising[each, poorer] + share * rising[each, richer]
        slopes, heights = curve.tangent_line(points, point[:, None])
        return Mean(point + (heights + slopes * (amounts - points)) @ weights, point, weights * slopes)

    def certainty_equivalent(self, amount: float, point: float) -> float:
        return float(self.model.curve.certainty_equivalent(np.float64(amount - point), point))

    def homogeneous_from(self, period: int) -> bool:
        return False

    def halfway_states(self, period: int, rows: np.ndarray, states: np.ndarray, cuts: Cuts) -> np.ndarray | None:
        """A steep cut is a wall, and the next decision stops just short of it. Cuts at such decisions alone would move
        the wall by about the risk tolerance at each pass. One halfway to the next richer cut halves the distance."""
        curve, dynamics = self.model.curve, self.model.dynamics
        richer = self.tables[period].next_richer_point(rows, cuts.points, _WIDE_GAP**0.2)
        wide = curve.marginal(cuts.points, richer) > _WIDE_GAP
        if not (wide := wide & (cuts.coefficients[:, dynamics.cash] > 1e-3)).any():
            return None
        halfway = states.copy()
        halfway[wide, dynamics.cash] += (richer - cuts.points)[wide] / 2 / cuts.coefficients[wide, dynamics.cash]
        return halfway

    def _from_format_1(self, table: Arrays, weight: float) -> Arrays:
        coefficients = table["planes"] / weight
        coefficients[:, -1] += 1 + 1e-7  # those cuts were no more exact than this, at any wealth
        return table | {"planes": coefficients}


class _CutTerm(FeasibilityTerm):
    """A column for each branch of the frontier. A cut enters the LP only once the solution rises above it."""

    def __init__(self, function: CutFunction, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        self._function, self._table, self._curve = function, function.tables[self.date], batch.model.curve
        self._columns = batch.program.add_columns(len(rows))
        batch.program.likely_basic.append(self._columns)
        self._latest = np.zeros((len(rows), self.arrival.growth.shape[1] + 1))  # each branch's last cut in the LP
        self.forget()

    def forget(self) -> None:
        self._latest[:, -1] = np.inf

    def _find(self, x: np.ndarray, solved: bool) -> None:
        self._states = self.arrival.at(x)
        self._lowest = self._table.lowest(self.rows, self._states)
        self._in_lp = x[self._columns] if solved else height(self._latest, self._states)

    def _add_where_lower(self, coefficients: np.ndarray, margin: np.ndarray) -> np.ndarray:
        """Add column ≤ cut for each branch whose column is above its cut. Returns those branches."""
        above = np.flatnonzero(self._in_lp > height(coefficients, self._states) + margin)
        self._add(above, coefficients[above])
        return above

    def _add(self, branches: np.ndarray, coefficients: np.ndarray) -> None:
        columns, growth, flow = (array[branches] for array in self.arrival)
        self.batch.program.add_cuts(
            np.column_stack([columns, self._columns[branches]]),
            np.column_stack([coefficients[:, :-1] * growth, np.full(len(branches), -1)]),
            -height(coefficients, flow),
        )
        self._latest[branches] = coefficients


class _CertaintyTerm(_CutTerm):
    """The columns hold certainty equivalents."""

    def __init__(self, function: CertaintyCuts, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        self.certainty_columns = self._columns
        batch.program.mark_as_values(self._columns, is_free=False)

    def look_up(self, x: np.ndarray, solved: bool) -> np.ndarray:
        self._find(x, solved)
        self._amounts = height(self._lowest.coefficients, self._states)
        return self._amounts

    def update(self, reference: np.ndarray, tolerance: float) -> None:
        self._add_where_lower(self._lowest.coefficients, 1e-3 * tolerance * self._curve.money_scale(self._amounts))


class _UtilityTerm(_CutTerm):
    """The columns hold amounts at each subproblem's *anchor*, a point that follows its reference wealth in steps."""

    def __init__(self, function: UtilityCuts, batch: Batch, rows: np.ndarray) -> None:
        super().__init__(function, batch, rows)
        batch.program.mark_as_values(self._columns, is_free=True)
        self._anchor = self._reference = np.ones(len(rows))  # by branch
        self._added: list[tuple[np.ndarray, Cuts]] = []  # in this solve, with their branches

    def look_up(self, x: np.ndarray, solved: bool) -> np.ndarray:
        self._find(x, solved)
        if solved:
            self._chosen = self._without_plunges()
        else:
            self._chosen, self._added = self._lowest, []
        return NONE

    def _without_plunges(self) -> Cuts:
        """Flat cuts overrate a fall, so a solution may plunge. A cut from part of the way down is enough to stop it."""
        points = self._chosen.points
        poorest = self._curve.shift(points, -2 * self._curve.step_range(points, 1.0)[1])
        if (self._lowest.points >= poorest).all():
            return self._lowest
        gentle = self._table.lowest(self.rows, self._states, poorest)
        enough = height(self._at_anchor(gentle), self._states) < self._in_lp - 1e-3 * self._curve.money_scale(points)
        return Cuts(
            np.where(enough[:, None], gentle.coefficients, self._lowest.coefficients),
            np.where(enough, gentle.points, self._lowest.points),
        )

    def _at_anchor(self, cuts: Cuts, branches: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self._function.converted(cuts, self._anchor[branches])

    def typical_wealth(self) -> np.ndarray:
        return self._chosen.points

    def update(self, reference: np.ndarray, tolerance: float) -> None:
        self._reference = reference[self.subproblem]
        drift = self._curve.marginal(self._anchor, self._reference)
        if ((drift > RESCALE) | (drift < 1 / RESCALE)).any():
            self._move_anchors()
        margin = 1e-3 * tolerance * self._curve.money_scale(self._anchor)
        branches = self._add_where_lower(self._at_anchor(self._chosen), margin)
        self._added.append((branches, take(self._chosen, branches)))
        self.batch.program.set_costs(self._columns, self.weight * self._curve.marginal(self._anchor, self._reference))

    def _move_anchors(self) -> None:
        self.batch.program.drop_idle_cuts(solves=0, at_least=1)
        self._anchor, self._in_lp = self._reference, np.full(len(self._anchor), np.inf)
        for branches, cuts in self._added:  # or the solution would go back to where they stopped it
            self._add(branches, self._at_anchor(cuts, branches))

    def direct_value(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        in_lp = self._curve.tangent(x[self._columns], self._anchor, self._reference)
        true = self._curve.tangent(
            height(self._lowest.coefficients, self._states), self._lowest.points, self._reference
        )
        return tuple(self.batch.total(self.subproblem, self.weight * v) for v in (in_lp, in_lp - true))  # type: ignore[return-value]
