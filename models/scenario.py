"""A whole scenario subproblem of progressive hedging in Pyomo. Over all nodes of a tree, it is the extensive form.

    maximise   Σ weight[n] · utility[n]                          for each utility term, and for the future
             + reward_scale · Σ probability[n] · (edits' objective terms)
             − Σ price · y  −  Σ penalty(y − consensus)          over the hedged states after trading, y

    such that  each decision meets its `stage` block, and starts where the previous one led   (transition)
               amount[n] = the term's linear function of the state
               future[n] ≤ each cut, at the state that arrives at node n                      (cut)
               utility[n] ≤ each tangent of the utility function, at amount[n] or future[n]
               0 ≤ each feasibility cut, at the state that arrives at node n                  (feasibility_cut)

Tangents and cuts lie above the functions that they stand for. Whoever solves the model adds the ones that its solutions
call for. Amounts are multiples of initial wealth, and components are indexed by the tree's names for its nodes.
"""

from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..scenarios import Tree
from ..scenarios.tree import outcomes_below
from .added_terms import refuse_changed_terms
from .curves import Pieces, squared
from .data import ProblemData
from .dynamics import Dynamics, Role, State
from .objective import SPENDING, WEALTH, TermsOnTree
from .stage import Situation, build_stage
from .tolerances import HUGE, LP_TOLERANCE, STEEPEST_ROW

FUTURE = "future"  # the value of what follows a model's last decisions; its utility is taken like that of a term
PENALTY_PIECES = 13  # one at the consensus, and six on each side
_PENALTY_SPACING = 2.5  # the ratio of one tangent's distance to the next one's; with wider steps the iterates can cycle


class TermComponents(NamedTuple):
    """The Pyomo components of one utility term, or their names."""

    nodes: Any  # the set of the nodes that have the term
    amount: Any  # the variable that utility is taken of
    utility: Any  # the variable for scaled utility
    weight: Any  # the parameter that multiplies the utility in the objective
    definition: Any  # the constraints that set the amount
    tangent: Any  # the constraints that keep the utility below tangents, by node and number


_COMPONENT_NAMES = {
    WEALTH: TermComponents("rated", "wealth", "utility", "utility_weight", "valuation", "tangent"),
    SPENDING: TermComponents(
        "spenders", "spending", "spending_utility", "spending_weight", "spent", "spending_tangent"
    ),
    FUTURE: TermComponents("frontier", "future", "future_utility", "future_weight", "cut", "future_tangent"),
}


def _component_names(term: str) -> TermComponents:
    """Return the names of a term's components. Those of an edit's term are such as term_0_amount."""
    return _COMPONENT_NAMES.get(term) or TermComponents._make(f"{term}_{kind}" for kind in TermComponents._fields)


class ScenarioModel(pyo.ConcreteModel):
    """The Pyomo model of some nodes of a tree.

    Attributes:
        terms: For each of the objective's `parts`, its terms on these nodes. Decisions are numbered in order of node.
        arriving: By node, the states before trading, as expressions in the previous decision.
    """

    def __init__(
        self,
        data: ProblemData,
        tree: Tree,
        short_before: Sequence[Set[str]],
        markov_states: Sequence[str | None],
        probability: Mapping[int, float],
        hedged: Sequence[int] = (),
    ) -> None:
        """`probability` has the model's nodes in rising order, each with its probability within this scenario.

        `short_before` names, for each period, the assets that may be short before the period's decision, and
        `markov_states` has a name or None for each node. The states after trading at the `hedged` nodes get price and
        penalty terms.
        """
        super().__init__(name="hedgetree")
        ends, chances = np.array(list(probability)[1:]), np.array(list(probability.values())[1:])
        decisions, source = np.unique(tree.parent[ends], return_inverse=True)
        self.stage = pyo.Block([tree.names[node] for node in decisions])
        for node in decisions:
            self.stage[tree.names[node]].markov_state = markov_states[node]
        dynamics = self._add_decisions(data, tree, short_before, decisions.tolist(), probability)

        self.terms = [part.on_tree(dynamics, tree, ends, chances, source) for part in data.objective.parts]
        self._term_names = [FUTURE]
        for part, terms in zip(data.objective.parts, self.terms, strict=True):
            always = (WEALTH, SPENDING) if part is data.objective else ()  # users may read these, even if empty
            for name in dict.fromkeys([*always, *(term.name for term in part.terms)]):
                self._add_term(name, terms, part.curve.floor, tree.names, decisions)
                self._term_names.insert(-1, name)
        frontier = ends[~np.isin(ends, decisions) & (tree.depth[ends] < data.scenarios.periods)]
        self._add_components(FUTURE, {tree.names[node]: 0.0 for node in frontier}, floor=None)
        self.feasibility_cut = pyo.ConstraintList()
        self._add_hedging_terms([tree.names[node] for node in hedged])

        components = [self.components_of(name) for name in self._term_names]
        self.objective = pyo.Objective(
            doc="Expected scaled utility, less the price and penalty terms",
            expr=pyo.quicksum(term.weight[node] * term.utility[node] for term in components for node in term.nodes)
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
    ) -> Dynamics:
        """Fill the stage block of each decision, chain the blocks by the law of motion, and return that law."""
        names, states = tree.names, dict[int, list[State]]()  # the states are by period
        for node in decisions:
            stage, period = self.stage[names[node]], int(tree.depth[node])
            situation = Situation(period, outcomes_below(tree, node), short_before[period], states.get(period - 1, ()))
            refuse_changed_terms(build_stage(stage, data, situation).new_terms)
            states[period] = stage.states
        dynamics = Dynamics(data.problem, [listed[len(tree.assets) + 1 :] for listed in states.values()])
        self.states = pyo.Set(initialize=dynamics.names)

        self.arriving: dict[str, list[Any]] = {names[0]: dynamics.initial.tolist()}
        for node in list(probability)[1:]:
            after = np.array(self.states_after(names[tree.parent[node]]), object)
            self.arriving[names[node]] = list(dynamics.arrive(after, tree.returns[node], tree.depth[node]))

        self.transition = pyo.Constraint(pyo.Any, doc="A decision starts where the previous one led")
        rewards = []
        for node in decisions:
            stage = self.stage[names[node]]
            for state, amount in zip(stage.states, self.arriving[names[node]], strict=True):
                self.transition[names[node], state.name] = state.before == amount
            for term in list(stage.component_data_objects(pyo.Objective, active=True)):
                rewards.append(probability[node] * (term.expr if term.sense == pyo.maximize else -term.expr))
                term.deactivate()
        self.rewards = pyo.Expression(expr=pyo.quicksum(rewards), doc="The objective terms of edits")
        self.reward_scale = pyo.Param(initialize=1.0, mutable=True)
        return dynamics

    def _add_term(
        self, name: str, terms: TermsOnTree, floor: float, node_names: Sequence[str], decisions: np.ndarray
    ) -> None:
        """Add a utility term at each node that has it, with the equation that gives the term's amount there."""
        rows = np.flatnonzero(terms.name == name)
        weights = {node_names[terms.node[row]]: float(terms.weight[row]) for row in rows}
        components = self._add_components(name, weights, floor)
        for row, node in zip(rows, weights, strict=True):
            decision = node_names[decisions[terms.decision[row]]]
            amount = _weighted(terms.on_after[row].tolist(), self.states_after(decision))
            amount += _weighted(terms.on_before[row].tolist(), self.arriving[decision])
            components.definition[node] = components.amount[node] == amount + float(terms.constant[row])

    def _add_components(self, name: str, weights: Mapping[str, float], floor: float | None) -> TermComponents:
        names, nodes = _component_names(name), pyo.Set(initialize=list(weights))
        self.add_component(names.nodes, nodes)
        self.add_component(names.amount, pyo.Var(nodes, bounds=(floor, None)))
        self.add_component(names.utility, pyo.Var(nodes, doc="Scaled at an amount near the node's own"))
        self.add_component(names.weight, pyo.Param(nodes, initialize=weights, mutable=True))
        self.add_component(names.definition, pyo.Constraint(pyo.Any))
        self.add_component(names.tangent, pyo.Constraint(pyo.Any, doc="Utility is at most each tangent"))
        return self.components_of(name)

    def _add_hedging_terms(self, nodes: list[str]) -> None:
        """Write each hedged state's distance from the consensus as a sum of bounded steps, with rising costs."""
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

    def components_of(self, term: str) -> TermComponents:
        """Return the components of the utility term with this name, or of `FUTURE`."""
        return TermComponents(*map(self.component, _component_names(term)))

    def learned_constraints(self) -> list[pyo.Constraint]:
        """Return the tangents and cuts, which solvers add to and remove from as they go."""
        return [*(self.components_of(term).tangent for term in self._term_names), self.cut, self.feasibility_cut]

    def states_after(self, node: str) -> list[Any]:
        """Return the variables for the states after the decision at a node."""
        return [state.after for state in self.stage[node].states]

    def add_tangent(self, term: str, node: str, number: int, slope: float, intercept: float) -> None:
        """Add the constraint utility ≤ intercept + slope × amount, for a term at a node."""
        parts = self.components_of(term)
        parts.tangent[node, number] = _below(parts.utility[node], [slope], [parts.amount[node]], intercept)

    def add_cut(self, node: str, number: int, slopes: Sequence[float], intercept: float) -> None:
        """Add the constraint future ≤ intercept + slopes · the state that arrives at a node."""
        self.cut[node, number] = _below(self.future[node], slopes, self.arriving[node], intercept)

    def add_feasibility_cut(self, node: str, slopes: Sequence[float], intercept: float) -> None:
        """Add the constraint 0 ≤ intercept + slopes · the state that arrives at a node."""
        self.feasibility_cut.add(_weighted(slopes, self.arriving[node]) + intercept >= 0)

    def set_hedging_terms(self, price: np.ndarray, consensus: np.ndarray, penalty: Pieces) -> None:
        """Set the price and penalty terms. Each argument has a row for each entry of `hedged`."""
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

    def fill_in(self) -> None:
        """Give each stage's wealth and the penalty's steps their values, after the states were set without a solver."""
        for stage in self.stage.values():
            if not stage.wealth.fixed:
                stage.wealth.value = sum(state.before.value for state in stage.states if state.role is Role.MONEY)
        outward = sorted(self.pieces, key=lambda piece: abs(piece - PENALTY_PIECES // 2))
        for node in dict.fromkeys(node for node, _ in self.hedged):
            for state in self.stage[node].states:
                left = state.after.value - self.consensus[node, state.name].value
                for piece in outward:
                    step = self.step[node, state.name, piece]
                    step.value = float(np.clip(left, *step.bounds))
                    left -= step.value


def penalty_pieces(
    price: np.ndarray, consensus: np.ndarray, rho: np.ndarray, finest: np.ndarray, farthest: np.ndarray
) -> Pieces:
    """Return −ρ/2 · (y − consensus)² by its tangents, for each hedged state y. All arguments are (hedged states, 1).

    The first tangents touch at the distance `finest` from the consensus, and y is unlikely to stray more than
    `farthest`. A penalty that is flatter than the square would let the multipliers overshoot and diverge. So the
    outermost pieces are steeper. They also outweigh the price, or a state without bounds would run away.
    """
    outward = finest * _PENALTY_SPACING ** np.arange(PENALTY_PIECES // 2)
    edges, slopes = squared(consensus, np.hstack([-outward[:, ::-1], 0 * finest, outward]))
    slopes *= rho
    steepest = np.maximum.reduce([slopes[:, :1], rho * farthest, 2 * np.abs(price) * (rho > 0)])
    slopes = np.hstack([steepest, slopes[:, 1:-1], -steepest])
    return Pieces(edges, np.clip(slopes, -HUGE, HUGE))


def _weighted(weights: Iterable[float], amounts: Iterable[Any]) -> Any:
    return sum(weight * amount for weight, amount in zip(weights, amounts, strict=True) if weight)


def _below(variable: pyo.Var, slopes: Sequence[float], amounts: Sequence[Any], intercept: float) -> Any:
    """Return the relation variable ≤ intercept + slopes · amounts, scaled so that solvers can take it."""
    scale = 1 / max(max(map(abs, slopes)) / STEEPEST_ROW, 1)
    # Solvers drop smaller coefficients themselves, but warn of each.
    scaled = [scale * slope if abs(scale * slope) > LP_TOLERANCE else 0.0 for slope in slopes]
    return scale * variable <= scale * intercept + _weighted(scaled, amounts)
