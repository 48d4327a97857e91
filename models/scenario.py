"""A scenario subproblem of progressive hedging, whole, in Pyomo. Over all nodes of a tree, it is the extensive form.

    maximise   Σ utility_weight[n] · utility[n]                  the utility of wealth, at each node that counts
             + Σ spending_weight[n] · spending_utility[n]        and of spending, at each decision
             + Σ future_weight[n] · future_utility[n]            the value of what follows the last decisions
             + reward_scale · Σ probability[n] · (edits' terms)
             − Σ price · y  −  Σ penalty(y − consensus)          over the hedged states after trading, y

    such that  each decision meets its `stage` block, and starts where the one before led     (transition)
               utility[n] ≤ each tangent at wealth[n]                                         (tangent)
               spending_utility[n] ≤ each tangent at spending[n]                             (spending_tangent)
               future[n] ≤ each cut at the state that arrives at n                            (cut)
               future_utility[n] ≤ each tangent at future[n]                                  (future_tangent)
               0 ≤ each feasibility cut at that state                                         (feasibility_cut)

Tangents and cuts lie above what they stand for. Whoever solves the model adds those that its solutions call for.
Amounts are multiples of initial wealth, and components are indexed by the tree's names for its nodes.
"""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ..scenarios import Tree
from ..scenarios.tree import outcomes_below
from .curves import Pieces, squared
from .data import ProblemData
from .dynamics import Dynamics
from .stage import build_stage

PENALTY_PIECES = 13  # one at the consensus, and six on each side
_PENALTY_SPACING = 2.5  # of one tangent's distance to the next; with wider steps the iterates can cycle
_STEEPEST_PENALTY = 1e9  # with larger costs, a solver may call a feasible LP infeasible
_STEEPEST_ROW = 100.0  # a row with larger coefficients is scaled down to this
_FLAT = 1e-9  # solvers drop smaller coefficients, and warn of each


class ScenarioModel(pyo.ConcreteModel):
    def __init__(
        self,
        data: ProblemData,
        tree: Tree,
        short_before: Sequence[Set[str]],
        probability: Mapping[int, float],
        hedged: Sequence[int] = (),
    ) -> None:
        """`probability` has the model's nodes in rising order, each with its chance within this scenario.

        `short_before` names, for each period, the assets that may be short before its decision.
        The states after trading at the `hedged` nodes get price and penalty terms.
        """
        super().__init__(name="hedgetree")
        names, parents = tree.names, {int(tree.parent[node]) for node in probability}
        decisions = [node for node in probability if node in parents]
        rated = [node for node in probability if data.objective.weights[tree.depth[node]]]
        frontier = [node for node in probability if node not in parents and tree.depth[node] < data.problem.periods]

        self._add_decisions(data, tree, short_before, decisions, probability)
        self._add_utility(data, tree, rated, probability)
        self._add_spending(data, tree, decisions if data.objective.spends else [], probability)
        self._add_future([names[node] for node in frontier])
        self._add_hedging_terms([names[node] for node in hedged])
        self.objective = pyo.Objective(
            doc="Expected scaled utility, less the price and penalty terms",
            expr=pyo.quicksum(self.utility_weight[node] * self.utility[node] for node in self.rated)
            + pyo.quicksum(self.spending_weight[node] * self.spending_utility[node] for node in self.spenders)
            + pyo.quicksum(self.future_weight[node] * self.future_utility[node] for node in self.frontier)
            + self.reward_scale * self.rewards
            - self.price_term
            - self.penalty_term,
            sense=pyo.maximize,
        )

    def _add_decisions(
        self,
        data: ProblemData,
        tree: Tree,
        short_before: Sequence[Set[str]],
        decisions: list[int],
        probability: Mapping[int, float],
    ) -> None:
        """A stage block for each decision, chained by equations (2) and (3)."""
        names = tree.names
        self.stage = pyo.Block([names[node] for node in decisions])
        added = {}  # by period, the states after cash
        for node in decisions:
            stage, period = self.stage[names[node]], int(tree.depth[node])
            build_stage(stage, data, period, short_before[period], outcomes_below(tree, node))
            added[period] = stage.states[len(tree.assets) + 1 :]
        dynamics = Dynamics(data.problem, list(added.values()))
        self.states = pyo.Set(initialize=dynamics.names)

        # By node: the state before trading, as expressions in the decision before.
        self.arriving: dict[str, list[Any]] = {names[0]: dynamics.initial.tolist()}
        for node in list(probability)[1:]:
            after = np.array([state.after for state in self.stage[names[tree.parent[node]]].states], object)
            self.arriving[names[node]] = list(dynamics.arrive(after, tree.returns[node], tree.depth[node]))

        self.transition, rewards = pyo.Constraint(pyo.Any, doc="A decision starts where the one before led"), []
        for node in decisions:
            stage = self.stage[names[node]]
            for state, amount in zip(stage.states, self.arriving[names[node]], strict=True):
                self.transition[names[node], state.name] = state.before == amount
            for term in list(stage.component_data_objects(pyo.Objective, active=True)):
                rewards.append(probability[node] * (term.expr if term.sense == pyo.maximize else -term.expr))
                term.deactivate()
        self.rewards = pyo.Expression(expr=pyo.quicksum(rewards), doc="The objective terms of edits")
        self.reward_scale = pyo.Param(initialize=1.0, mutable=True)

    def _add_utility(self, data: ProblemData, tree: Tree, rated: list[int], probability: Mapping[int, float]) -> None:
        """`wealth` is what utility is taken of: for utility of growth, the linearised growth."""
        names, objective = tree.names, data.objective
        weights = {names[node]: probability[node] * float(objective.weights[tree.depth[node]]) for node in rated}
        self.rated = pyo.Set(initialize=list(weights), doc="The nodes whose wealth has utility")
        self.wealth = pyo.Var(self.rated, bounds=(objective.curve.floor, None))
        self.utility = pyo.Var(self.rated, doc="Scaled at a wealth near the node's own")
        self.utility_weight = pyo.Param(self.rated, initialize=weights, mutable=True)
        self.valuation = pyo.Constraint(self.rated)
        self.tangent = pyo.Constraint(pyo.Any, doc="Utility is at most each tangent")

        worth = [state.worth for state in self.stage[names[0]].states]
        for node, *argument in zip(rated, *objective.linear_argument(tree, np.array(rated, int)), strict=True):
            own, of_parent, constant = map(float, argument)
            amount = own * _weighted(worth, self.arriving[names[node]]) + constant
            if of_parent:
                amount += of_parent * _weighted(worth, self.arriving[names[tree.parent[node]]])
            self.valuation[names[node]] = self.wealth[names[node]] == amount

    def _add_spending(self, data: ProblemData, tree: Tree, nodes: list[int], probability: Mapping[int, float]) -> None:
        by_period, floor = data.objective.spending_weights, data.objective.curve.floor
        weights = {tree.names[node]: probability[node] * float(by_period[tree.depth[node]]) for node in nodes}
        self.spenders = pyo.Set(initialize=list(weights), doc="The decisions whose spending has utility")
        self.spending = pyo.Var(self.spenders, bounds=(floor, None))
        self.spending_utility = pyo.Var(self.spenders)
        self.spending_weight = pyo.Param(self.spenders, initialize=weights, mutable=True)
        self.spent = pyo.Constraint(
            self.spenders, rule=lambda _, node: self.spending[node] == self.stage[node].spending
        )
        self.spending_tangent = pyo.Constraint(pyo.Any, doc="Its utility is at most each tangent")

    def _add_future(self, frontier: list[str]) -> None:
        """`future` is an amount of wealth that is worth as much as all that follows: see docs/methods.md."""
        self.frontier = pyo.Set(initialize=frontier, doc="The nodes where the model ends before the horizon")
        self.future = pyo.Var(self.frontier, doc="The value of all that follows, in units of wealth")
        self.future_utility = pyo.Var(self.frontier)
        self.future_weight = pyo.Param(self.frontier, initialize=0.0, mutable=True)
        self.cut = pyo.Constraint(pyo.Any, doc="The future is at most each cut of its value function")
        self.future_tangent = pyo.Constraint(pyo.Any, doc="Its utility is at most each tangent")
        self.feasibility_cut = pyo.ConstraintList()

    def _add_hedging_terms(self, nodes: list[str]) -> None:
        """A state's distance from the consensus is a sum of bounded steps, each with a steeper slope than the last."""
        after = {(node, state.name): state.after for node in nodes for state in self.stage[node].states}
        self.hedged = pyo.Set(initialize=list(after), dimen=2, doc="The states that scenarios must agree on")
        self.pieces = pyo.RangeSet(0, PENALTY_PIECES - 1)
        self.price = pyo.Param(self.hedged, initialize=0.0, mutable=True, doc="mpi-sppy's W")
        self.consensus = pyo.Param(self.hedged, initialize=0.0, mutable=True, doc="mpi-sppy's xbar")
        for name in ("penalty_slope", "step_lower", "step_upper"):
            self.add_component(name, pyo.Param(self.hedged, self.pieces, initialize=0.0, mutable=True))

        def step_bounds(_: Any, node: str, state: str, piece: int) -> tuple[Any, Any]:
            lower = None if piece == self.pieces.first() else self.step_lower[node, state, piece]
            upper = None if piece == self.pieces.last() else self.step_upper[node, state, piece]
            return lower, upper

        def straying(_: Any, node: str, state: str) -> Any:
            steps = sum(self.step[node, state, piece] for piece in self.pieces)
            return after[node, state] == self.consensus[node, state] + steps

        self.step = pyo.Var(self.hedged, self.pieces, bounds=step_bounds, doc="Parts of the distance to the consensus")
        self.straying = pyo.Constraint(self.hedged, rule=straying)
        self.price_term = pyo.Expression(expr=pyo.quicksum(self.price[key] * after[key] for key in self.hedged))
        self.penalty_term = pyo.Expression(expr=pyo.quicksum(self.penalty_slope[k] * self.step[k] for k in self.step))

    def add_tangent(self, node: str, number: int, slope: float, intercept: float) -> None:
        self.tangent[node, number] = _below(self.utility[node], [slope], [self.wealth[node]], intercept)

    def add_spending_tangent(self, node: str, number: int, slope: float, intercept: float) -> None:
        utility, spending = self.spending_utility[node], self.spending[node]
        self.spending_tangent[node, number] = _below(utility, [slope], [spending], intercept)

    def add_future_tangent(self, node: str, number: int, slope: float, intercept: float) -> None:
        self.future_tangent[node, number] = _below(self.future_utility[node], [slope], [self.future[node]], intercept)

    def add_cut(self, node: str, number: int, slopes: Sequence[float], intercept: float) -> None:
        self.cut[node, number] = _below(self.future[node], slopes, self.arriving[node], intercept)

    def add_feasibility_cut(self, node: str, slopes: Sequence[float], intercept: float) -> None:
        self.feasibility_cut.add(_weighted(slopes, self.arriving[node]) + intercept >= 0)

    def set_hedging_terms(self, price: np.ndarray, consensus: np.ndarray, penalty: Pieces) -> None:
        """Each has a row for each of `hedged`. The pieces are those of `penalty_pieces`."""
        lower, upper = penalty.steps_from(consensus)
        for parameter, values in (
            (self.price, price),
            (self.consensus, consensus),
            (self.penalty_slope, -penalty.slopes),
            (self.step_lower, lower),
            (self.step_upper, upper),
        ):
            for entry, value in zip(parameter.values(), values.ravel().tolist(), strict=True):
                entry.set_value(value)

    def fill_steps(self) -> None:
        """Give the steps the values that a solver would, for states that got theirs from elsewhere."""
        for node in dict.fromkeys(node for node, _ in self.hedged):
            for state in self.stage[node].states:
                left = state.after.value - self.consensus[node, state.name].value
                for piece in sorted(self.pieces, key=lambda piece: abs(piece - PENALTY_PIECES // 2)):  # outward
                    step = self.step[node, state.name, piece]
                    lower, upper = step.bounds
                    step.value = float(np.clip(left, lower, upper))
                    left -= step.value


def penalty_pieces(
    price: np.ndarray, consensus: np.ndarray, rho: np.ndarray, finest: np.ndarray, farthest: np.ndarray
) -> Pieces:
    """−ρ/2 · (y − consensus)² by its tangents, for each hedged state. All arguments are (hedged states, 1).

    The first tangents are `finest` from the consensus, and y is unlikely to stray more than `farthest`. A penalty
    flatter than the square would let the multiplier update overshoot, and the iterates diverge. So past the tangents it
    is steeper: enough to outweigh the price, or a state without bounds would run away.
    """
    outward = finest * _PENALTY_SPACING ** np.arange(PENALTY_PIECES // 2)
    edges, slopes = squared(consensus, np.hstack([-outward[:, ::-1], 0 * finest, outward]))
    slopes *= rho
    steepest = np.maximum.reduce([slopes[:, :1], rho * farthest, 2 * np.abs(price) * (rho > 0)])
    slopes = np.hstack([steepest, slopes[:, 1:-1], -steepest])
    return Pieces(edges, np.clip(slopes, -_STEEPEST_PENALTY, _STEEPEST_PENALTY))


def _weighted(weights: Iterable[float], amounts: Iterable[Any]) -> Any:
    return sum(weight * amount for weight, amount in zip(weights, amounts, strict=True) if weight)


def _below(variable: pyo.Var, slopes: Sequence[float], amounts: Sequence[Any], intercept: float) -> Any:
    """variable ≤ intercept + slopes · amounts."""
    scale = 1 / max(max(map(abs, slopes)) / _STEEPEST_ROW, 1)
    scaled = [scale * slope * (abs(scale * slope) > _FLAT) for slope in slopes]
    return scale * variable <= scale * intercept + _weighted(scaled, amounts)
