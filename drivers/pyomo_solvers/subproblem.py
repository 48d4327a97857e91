"""One scenario model in Pyomo, solved in rounds until its tangents and cuts agree with what they stand for."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ...models.curves import CLEARANCE
from ..lp.batch import Branches
from ..lp.compiler import by_name
from ..lp.utility_terms import STEEPEST, certainty_equivalents
from ..runtime.records import take
from ..simulation.plan import hold
from ..values.cut_table import Cuts, height
from ..values.cuts import CutFunction
from .terms import FrontierTerm, SpendingTerm, Term, WealthTerm

_ROUNDS = 60
ROUNDING = 1e-7  # of wealth: the usual tolerance of LP solvers


class Truth(NamedTuple):
    """What the exact utility and the value function say of some decisions."""

    amounts: np.ndarray  # (terms,) what utility is taken of: wealth, spending, and then the futures
    points: np.ndarray  # (terms,) where that utility is linearised; for wealth and spending, the same
    arriving: np.ndarray  # (futures, states)
    cuts: Cuts  # the lowest for each future


class PyomoSubproblem:
    """The twin of `lp.Subproblems`, for one subproblem that starts today. Its `model` is what gets solved."""

    def __init__(self, function: CutFunction, branches: Branches, hedged: Sequence[int] = (), scale: float = 1) -> None:
        """The model's objective is `scale` × utility, scaled at the reference wealth, less a constant."""
        self._function, self._compiled, self._curve = function, function.model, function.model.curve
        self._scale, tree, objective = scale, function.model.tree, function.model.objective
        self.model = model = function.model.in_pyomo(branches.by_node(), hedged)
        self.reference: float | None = None  # with None, it follows the solution's own certainty equivalent

        self.nodes = np.unique(tree.parent[branches.node])  # (decisions,)
        self.columns = [self._variables_at(node) for node in self.nodes]  # of each decision, as compiled
        stages = [model.stage[tree.names[node]] for node in self.nodes]
        self.after = [[state.after for state in stage.states] for stage in stages]

        dates = tree.depth[branches.node]
        rated = objective.weights[dates] > 0
        frontier = ~np.isin(branches.node, self.nodes) & (dates < function.model.periods)
        self._rated, self._frontier, self._date = branches.node[rated], branches.node[frontier], int(dates.max())
        self._rows = function.model.row[self._frontier]  # of their value functions
        self._spenders = np.flatnonzero(objective.spending_weights[tree.depth[self.nodes]])  # among the decisions
        self._money_terms = len(self._rated) + len(self._spenders)
        of_decisions = np.bincount(np.searchsorted(self.nodes, tree.parent[branches.node]), branches.probability)
        self._weights = np.concatenate(  # (terms,)
            [
                (branches.probability * objective.weights[dates])[rated],
                (of_decisions * objective.spending_weights[tree.depth[self.nodes]])[self._spenders],
                (branches.probability * objective.remaining[dates])[frontier],
            ]
        )
        self._make_terms(self.truth(hold(function.model)[self.nodes]))
        self._feasibility_cuts: set[tuple[int, bytes]] = set()
        self.weigh()

    def _variables_at(self, node: int) -> list[Any]:
        """A column that only other nodes of its date have gets a variable that is in no model."""
        tree, absent = self._compiled.tree, pyo.Var(initialize=0)
        absent.construct()
        absent.fix()
        variables = by_name(self.model.stage[tree.names[node]], pyo.Var)
        return [variables.get(name, absent) for name in self._compiled.stages[tree.depth[node]].column_names]

    def _make_terms(self, guess: Truth) -> None:
        names, curve, model = self._compiled.tree.names, self._curve, self.model
        centres = np.where(guess.points > curve.floor + CLEARANCE, guess.points, max(1.0, curve.floor + 1))
        centres = np.minimum(centres, self._compiled.richest_reference)
        self._futures = [
            FrontierTerm(
                model, names[node], self._function, centres[self._money_terms + k], take(guess.cuts, slice(k, k + 1))
            )
            for k, node in enumerate(self._frontier)
        ]
        wealth = [WealthTerm(model, names[node], curve, centres[k]) for k, node in enumerate(self._rated)]
        spenders = enumerate(self.nodes[self._spenders], len(wealth))
        spending = [SpendingTerm(model, names[node], curve, centres[k]) for k, node in spenders]
        self._terms: list[Term] = [*wealth, *spending, *self._futures]

    def decisions(self) -> list[np.ndarray]:
        """For each decision, the solution's (columns of its stage,)."""
        return [values_of(variables) for variables in self.columns]

    def states_after(self) -> np.ndarray:
        """(decisions, states) in the solution."""
        return np.array([values_of(variables) for variables in self.after])

    def truth(self, after: np.ndarray) -> Truth:
        """Of these states after trading, (decisions, states)."""
        tree, dynamics = self._compiled.tree, self._compiled.dynamics

        def arriving(nodes: np.ndarray) -> np.ndarray:
            source = after[np.searchsorted(self.nodes, tree.parent[nodes])]
            states = dynamics.arrive(source, tree.returns[nodes], tree.depth[nodes])
            return np.where(nodes[:, None] == 0, dynamics.initial, states)

        own, of_parent, constant = self._compiled.objective.linear_argument(tree, self._rated)
        wealth = own * (arriving(self._rated) @ dynamics.worth) + constant
        wealth += of_parent * (arriving(tree.parent[self._rated]) @ dynamics.worth)
        money, states = np.r_[wealth, dynamics.spent(after[self._spenders])], arriving(self._frontier)
        if not len(self._frontier):
            return Truth(money, money, states, Cuts.without_points(states))
        cuts = self._function.tables[self._date].lowest(self._rows, states)
        futures = height(cuts.coefficients, states)
        return Truth(np.r_[money, futures], np.r_[money, self._function.points(cuts, futures)], states, cuts)

    def weigh(self) -> None:
        """Set the objective's weights, for the reference wealth."""
        curve, reference = self._curve, self.reference
        if reference is None:
            centres = np.minimum([term.centre for term in self._terms], self._compiled.richest_reference)
            own = certainty_equivalents(curve, centres, self._weights, np.zeros(len(centres), int))[0]
            reference = max(float(own), curve.floor + CLEARANCE)
        self.scaled_at = reference
        for term, centre in zip(self._terms, self._gentle([term.centre for term in self._terms]), strict=True):
            if centre != term.centre:
                term.touch(centre)
        self._anchors = np.array([term.anchor for term in self._terms])
        self._slopes, self._heights = curve.tangent_line(self._anchors, reference)  # of utility at the anchors
        for term, weight in zip(self._terms, (self._scale * self._weights * self._slopes).tolist(), strict=True):
            term.weight.set_value(weight)
        if self._compiled.has_rewards:
            self.model.reward_scale.set_value(self._scale * float(self._compiled.objective.scaled_reward(1, reference)))

    def _gentle(self, points: Sequence[float] | np.ndarray) -> np.ndarray:
        """(terms,) the same points, but richer where a tangent would be too steep for an LP."""
        points, reference = np.array(points), self.scaled_at
        while True:
            steep = (self._weights * self._curve.marginal(points, reference) > STEEPEST) & (points < reference - 1e-9)
            if not steep.any():
                return points
            points[steep] += (reference - points[steep]) / 8

    def value(self) -> float:
        """The solution's objective, as utility scaled at `scaled_at`."""
        return pyo.value(self.model.objective) / self._scale + float(self._weights @ self._heights)

    def stake(self) -> float:
        """The scaled utility that errors are measured against."""
        worth = self._weights @ (self._curve.money_scale(self._anchors) * self._slopes)
        return float(max(worth, self._weights.sum() * self._curve.money_scale(self.scaled_at)))

    def refine(self, solve: Callable[[], bool], tolerance: float) -> bool:
        """From a solution, go on until its value errs by no more than `tolerance`, as a share of wealth.

        `solve` solves the model again. It and this method return whether there is a solution.
        """
        previous = np.zeros(0)
        for _ in range(_ROUNDS):
            after, utilities = self.states_after(), values_of([term.utility for term in self._terms])
            truth, solution = self.truth(after), np.r_[after.ravel(), utilities]
            if np.array_equal(solution, previous):  # the solver can resolve no more
                break
            previous = solution
            blocked = self._add_feasibility_cuts(truth.arriving)
            if not self._add_tangents_and_cuts(truth, utilities, max(tolerance, ROUNDING / 10)) and not blocked:
                break
            self.weigh()
            if not solve():
                return False
        return True

    def _add_tangents_and_cuts(self, truth: Truth, utilities: np.ndarray, tolerance: float) -> bool:
        """Where the model overrates its solution. Returns whether it does so by too much."""
        curve, centres = self._curve, np.array([term.centre for term in self._terms])
        excess = self._weights * (self._heights + self._slopes * utilities - self._exact(truth, self.scaled_at))
        allowed = tolerance * self.stake()
        # Far above the reference utility is flat, and any error would look small.
        flat = self.reference is None and curve.marginal(self.scaled_at, max(truth.points.min(), centres.min())) > 100
        if excess.sum() <= allowed and not flat:
            return False
        # Tangents overrate a fall, so a solution may plunge. Following it only part of the way down damps that.
        lowest = np.maximum(curve.shift(centres, -2 * curve.step_range(centres, 1.0)[1]), curve.floor + 1e-9)
        points = self._gentle(np.clip(truth.points, lowest, self._compiled.richest_reference))
        for place in np.flatnonzero((excess > allowed / (2 * len(excess))) | flat).tolist():
            self._terms[place].touch(float(points[place]))
            if (future := place - self._money_terms) >= 0:
                self._cut(future, truth, lowest[place])
        return True

    def _cut(self, future: int, truth: Truth, poorest: float) -> None:
        """Add the lowest cut. After a plunge it may be too steep to hold, so add one from part of the way down too."""
        own = slice(future, future + 1)
        self._futures[future].cut(take(truth.cuts, own))
        if truth.points[self._money_terms + future] < poorest:
            table = self._function.tables[self._date]
            self._futures[future].cut(table.lowest(self._rows[own], truth.arriving[own], np.array([poorest])))

    def _exact(self, truth: Truth, reference: float | np.ndarray) -> np.ndarray:
        """(terms,) their scaled utility."""
        curve, is_money = self._curve, np.arange(len(self._terms)) < self._money_terms
        points = np.maximum(truth.points, curve.floor + 1e-12)
        of_future: np.ndarray = curve.tangent(truth.amounts, points, reference)
        return np.where(is_money, curve.scaled(points, reference), of_future)

    def _add_feasibility_cuts(self, arriving: np.ndarray) -> bool:
        """Those that the solution breaks, and that the model lacks. Returns whether there were any."""
        if not len(self._frontier) or not (table := self._function.feasibility[self._date]).size:
            return False
        coefficients, known = table.lowest(self._rows, arriving).coefficients, len(self._feasibility_cuts)
        for future in np.flatnonzero(height(coefficients, arriving) < -ROUNDING / 10):
            if (key := (int(future), coefficients[future].tobytes())) not in self._feasibility_cuts:
                self._feasibility_cuts.add(key)
                *slopes, intercept = coefficients[future].tolist()
                self.model.add_feasibility_cut(self._compiled.tree.names[self._frontier[future]], slopes, intercept)
        return len(self._feasibility_cuts) > known

    def show(self, decisions: Sequence[np.ndarray]) -> None:
        """Give the model's variables the values of a solution that was found elsewhere."""
        model, names = self.model, self._compiled.tree.names
        for node, variables, columns in zip(self.nodes, self.columns, decisions, strict=True):
            assign(variables, columns)
            assign([model.stage[names[node]].wealth], self._compiled.dynamics.wealth(columns[None]))
        truth = self.truth(self.states_after())
        futures = slice(self._money_terms, None)
        factor, offset = self._function.conversion(truth.points[futures], self._anchors[futures])
        assign([*model.wealth.values(), *model.spending.values()], truth.amounts[: self._money_terms])
        assign(list(model.future.values()), factor * truth.amounts[futures] + offset)
        assign([term.utility for term in self._terms], self._exact(truth, self._anchors))
        model.fill_steps()


def values_of(variables: Sequence[Any]) -> np.ndarray:
    """A variable that is in no constraint gets no value from a solver. Any would do."""
    return np.array([variable.value or 0.0 for variable in variables], float)


def assign(variables: Sequence[Any], values: np.ndarray) -> None:
    for variable, value in zip(variables, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)
