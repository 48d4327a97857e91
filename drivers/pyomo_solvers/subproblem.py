"""One scenario model in Pyomo, solved in rounds of outer approximation until its tangents and cuts are exact enough.

`lp.Subproblems` moves a fixed number of tangents by changing costs and bounds, which needs direct access to HiGHS. Here
tangents are added as constraints instead, which any of Pyomo's solvers can take.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ...models.tolerances import LOOSE_LP_TOLERANCE, ON_THE_FLOOR, RESCALE
from ..lp.batch import Branches
from ..lp.compiler import by_name
from ..lp.subproblems import Subproblems
from ..lp.utility_terms import gentle_points
from ..runtime.errors import SolverError
from ..runtime.records import take
from ..simulation.plan import passive_plan
from ..values.cut_table import Cuts, height
from ..values.cuts import CutFunction
from .solver import failure
from .terms import AddendTerms, FrontierTerm, Term, first_points, lowest_next_points

_ROUNDS = 60
_FINEST = LOOSE_LP_TOLERANCE / 10  # no tolerance is taken to be finer than this
_ANY_SOLUTION = 0.01  # a tolerance that will do when only feasibility matters


class _Exact(NamedTuple):
    """What the exact utility and the value function say of some decisions. The futures are the last terms."""

    amounts: np.ndarray  # (terms,)
    points: np.ndarray  # (terms,) where the utility of each amount is linearised
    arriving: np.ndarray  # (futures, states)
    cuts: Cuts  # the lowest cut for each future


class PyomoSubproblem:
    """A subproblem that starts today.

    Attributes:
        model: The Pyomo model that gets solved. Its objective is `scale` × scaled utility, less a constant.
        reference: The amount at which to scale utility. With None, the solution's own certainty equivalent is used.
        scaled_at: The amount at which the model now scales utility.
        nodes: The tree's node of each decision.
        columns, after: For each decision, the variables of its compiled stage's columns, and of its states after.
    """

    def __init__(self, function: CutFunction, branches: Branches, hedged: Sequence[int] = (), scale: float = 1) -> None:
        self._function, self._compiled, self._curve = function, function.model, function.model.curve
        self._branches, self._scale, compiled, tree = branches, scale, function.model, function.model.tree
        self.model = compiled.in_pyomo(branches.by_node(), hedged)
        self.reference: float | None = None
        self.nodes = np.unique(tree.parent[branches.node])
        self.columns = [self._variables_at(node) for node in self.nodes]
        self.after = [self.model.states_after(tree.names[node]) for node in self.nodes]

        dates = tree.depth[branches.node]
        is_frontier = ~np.isin(branches.node, self.nodes) & (dates < compiled.periods)
        self._frontier, self._date = branches.node[is_frontier], int(dates.max())
        self._rows = compiled.row[self._frontier]  # of the frontier's value functions
        future_weights = (branches.probability * compiled.objective.remaining[dates])[is_frontier]
        self._table, *addend_tables = self.model.terms
        self._weights, self._term_count = np.append(self._table.weight, future_weights), len(self._table.weight)
        self._feasibility_cuts: set[tuple[int, bytes]] = set()
        guess = passive_plan(compiled).after[self.nodes]
        self._make_terms(self._exact_at(guess))
        addends = zip(compiled.objective.addends, addend_tables, strict=True)
        self._addends = [AddendTerms(self.model, addend, table, tree.names, guess) for addend, table in addends]
        self.set_weights()

    def _variables_at(self, node: int) -> list[Any]:
        """Return a variable for each column of a node's stage. A column that only other nodes have gets a stray one."""
        tree, stray = self._compiled.tree, pyo.Var(initialize=0)
        stray.construct()
        stray.fix()
        variables = by_name(self.model.stage[tree.names[node]], pyo.Var)
        return [variables.get(name, stray) for name in self._compiled.stages[tree.depth[node]].column_names]

    def _make_terms(self, guess: _Exact) -> None:
        """Give each term its first tangents, around a guess at the solution."""
        model, names, curve = self.model, self._compiled.tree.names, self._curve
        points = np.minimum(first_points(curve, guess.points), self._compiled.richest_reference)
        self._futures = [
            FrontierTerm(
                model, names[node], self._function, points[self._term_count + k], take(guess.cuts, slice(k, k + 1))
            )
            for k, node in enumerate(self._frontier)
        ]
        stated = zip(self._table.name, self._table.node, points, strict=False)
        self._terms = [*(Term(model, name, names[node], curve, point) for name, node, point in stated), *self._futures]

    def decisions(self) -> list[np.ndarray]:
        """Return the solution's value of each decision, as the columns of its stage."""
        return [_values_of(variables) for variables in self.columns]

    def states_after(self) -> np.ndarray:
        """Return the solution's states after the decisions, (decisions, states)."""
        return np.array([_values_of(variables) for variables in self.after])

    def _exact_at(self, after: np.ndarray) -> _Exact:
        """Evaluate the utility terms' amounts, and then each frontier node's lowest cut, at the states `after`."""
        tree, dynamics = self._compiled.tree, self._compiled.dynamics

        def arriving_at(nodes: np.ndarray) -> np.ndarray:
            source = after[np.searchsorted(self.nodes, tree.parent[nodes])]
            return dynamics.arrive(source, tree.returns[nodes], tree.depth[nodes])

        before = np.vstack([dynamics.initial, arriving_at(self.nodes[1:])])
        of_terms, states = self._table.amounts(before, after), arriving_at(self._frontier)
        if not len(self._frontier):
            return _Exact(of_terms, of_terms, states, Cuts.without_points(states))
        cuts = self._function.tables[self._date].lowest(self._rows, states)
        futures = height(cuts.coefficients, states)
        return _Exact(np.r_[of_terms, futures], np.r_[of_terms, self._function.points(cuts, futures)], states, cuts)

    def _utilities(self, exact: _Exact, reference: float | np.ndarray) -> np.ndarray:
        """Return each term's exact utility, scaled at a reference."""
        points = np.maximum(exact.points, self._curve.floor + ON_THE_FLOOR)
        of_futures: np.ndarray = self._curve.tangent(exact.amounts, points, reference)
        return np.where(np.arange(len(points)) < self._term_count, self._curve.scaled(points, reference), of_futures)

    def set_weights(self) -> None:
        """Set the objective's weights, so that the terms sum to utility that is scaled at one reference."""
        compiled, points = self._compiled, np.array([term.point for term in self._terms])
        if (reference := self.reference) is None:
            reference = float(compiled.references(points, self._weights, np.zeros(len(points), int))[0])
        self.scaled_at = reference
        points = gentle_points(compiled.objective, points, self._weights, reference)
        for term, point in zip(self._terms, points, strict=True):
            if point != term.point:
                term.add_tangent(point)
        self._term_references = np.array([term.reference for term in self._terms])
        # A term's utility, scaled at the subproblem's reference, is height + slope × the term's utility variable.
        self._slopes, self._heights = self._curve.tangent_line(self._term_references, reference)
        for term, weight in zip(self._terms, (self._scale * self._weights * self._slopes).tolist(), strict=True):
            term.weight.set_value(weight)
        self._constant = float(self._weights @ self._heights)
        self._constant += sum(addend.set_weights(reference, self._scale) for addend in self._addends)
        if compiled.has_rewards:
            self.model.reward_scale.set_value(self._scale * float(compiled.objective.scaled_reward(1, reference)))

    def value(self) -> float:
        """Return the solution's objective, as utility scaled at `scaled_at`."""
        return pyo.value(self.model.objective) / self._scale + self._constant

    def stake(self) -> float:
        """Return the scaled utility that errors are a share of."""
        worth = self._weights @ (self._curve.money_scale(self._term_references) * self._slopes)
        return float(max(worth, self._weights.sum() * self._curve.money_scale(self.scaled_at)))

    def refine(self, solve: Callable[[], bool], tolerance: float) -> bool:
        """Go on from a solution, until its value errs by no more than a share `tolerance` of the stake.

        `solve` solves the model again. Both that function and this method return whether there is a solution.
        """
        previous = np.zeros(0)
        for _ in range(_ROUNDS):
            after, utilities = self.states_after(), _values_of([term.utility for term in self._terms])
            exact, solution = self._exact_at(after), np.r_[after.ravel(), utilities, self._addend_utilities()]
            if np.array_equal(solution, previous):  # the solver can resolve no more
                break
            previous = solution
            allowed = max(tolerance, _FINEST) * self.stake() / (1 + len(self._addends))
            changes = [
                self._add_feasibility_cuts(exact.arriving),
                self._add_tangents_and_cuts(exact, utilities, allowed),
            ]
            if not any(changes + [addend.refine(after, allowed) for addend in self._addends]):
                break
            self.set_weights()
            if not solve():
                return False
        return True

    def _addend_utilities(self) -> np.ndarray:
        return _values_of([term.utility for addend in self._addends for term in addend.terms])

    def failure(self, cause: object) -> SolverError:
        """Return the error for a solver that found no solution. If the problem is at fault, raise its error instead."""
        compiled = Subproblems(self._compiled, self._branches, self._function)
        compiled.solve(self._compiled.dynamics.initial, _ANY_SOLUTION)
        return failure(cause)

    def _add_tangents_and_cuts(self, exact: _Exact, utilities: np.ndarray, allowed: float) -> bool:
        """Add tangents and cuts if the model overrates its solution by more than `allowed`, and say whether it did."""
        curve, points = self._curve, np.array([term.point for term in self._terms])
        excess = self._weights * (self._heights + self._slopes * utilities - self._utilities(exact, self.scaled_at))
        # If even the poorest term is far above the reference, scaled utility is flat there and hides any error. Then
        # every term gets a tangent, whatever the error seems to be.
        poorest = max(exact.points.min(), points.min())
        is_flat = self.reference is None and curve.marginal(self.scaled_at, poorest) > RESCALE
        if excess.sum() <= allowed and not is_flat:
            return False
        lowest = lowest_next_points(curve, points)
        points = np.clip(exact.points, lowest, self._compiled.richest_reference)
        points = gentle_points(self._compiled.objective, points, self._weights, self.scaled_at)
        for place in np.flatnonzero((excess > allowed / (2 * len(excess))) | is_flat).tolist():
            self._terms[place].add_tangent(float(points[place]))
            if place >= self._term_count:
                self._add_cuts(place - self._term_count, exact, lowest[place])
        return True

    def _add_cuts(self, future: int, exact: _Exact, poorest: float) -> None:
        """Add a future's lowest cut. After a plunge that may be too steep, so add one from part of the way down too."""
        row = slice(future, future + 1)
        self._futures[future].add_cut(take(exact.cuts, row))
        if exact.points[self._term_count + future] < poorest:
            table = self._function.tables[self._date]
            self._futures[future].add_cut(table.lowest(self._rows[row], exact.arriving[row], np.array([poorest])))

    def _add_feasibility_cuts(self, arriving: np.ndarray) -> bool:
        """Add the feasibility cuts that the solution breaks and the model lacks, and say whether there were any."""
        if not len(self._frontier) or not (table := self._function.feasibility[self._date]).size:
            return False
        coefficients, known = table.lowest(self._rows, arriving).coefficients, len(self._feasibility_cuts)
        for future in np.flatnonzero(height(coefficients, arriving) < -_FINEST):
            if (key := (int(future), coefficients[future].tobytes())) not in self._feasibility_cuts:
                self._feasibility_cuts.add(key)
                *slopes, intercept = coefficients[future].tolist()
                self.model.add_feasibility_cut(self._compiled.tree.names[self._frontier[future]], slopes, intercept)
        return len(self._feasibility_cuts) > known

    def show(self, decisions: Sequence[np.ndarray]) -> None:
        """Give all the model's variables the values of a solution that was found by other means."""
        for variables, columns in zip(self.columns, decisions, strict=True):
            _assign(variables, columns)
        exact, futures = self._exact_at(self.states_after()), slice(self._term_count, None)
        factor, offset = self._function.conversion(exact.points[futures], self._term_references[futures])
        amounts = np.r_[exact.amounts[: self._term_count], factor * exact.amounts[futures] + offset]
        _assign([term.amount for term in self._terms], amounts)
        _assign([term.utility for term in self._terms], self._utilities(exact, self._term_references))
        for addend, part in zip(self._addends, self._compiled.objective.addends, strict=True):
            _assign([term.amount for term in addend.terms], amounts := addend.amounts(self.states_after()))
            _assign([term.utility for term in addend.terms], part.curve.scaled(amounts, addend.references))
        self.model.fill_in()


def _values_of(variables: Sequence[Any]) -> np.ndarray:
    """Return some variables' values. A solver gives none to a variable that is in no constraint, and 0 will do."""
    return np.array([variable.value or 0.0 for variable in variables], float)


def _assign(variables: Sequence[Any], values: np.ndarray) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
