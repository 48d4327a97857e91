"""Setting ρ and the scale of the PH terms at each iteration, so that nobody has to tune them.

Scenarios disagree about a state by the order of its size, and reconciling them takes prices of the order of marginal
utility × volatility. The *natural* ρ turns the one into the other:

    natural ρ = a constant × volatility × (the utility at stake at the node) / (the state's size)²

It is multiplied by factors that adapt. States share a factor by *group*: all money is one, and each other state is one.
"""

import numpy as np

from ...models.tolerances import LP_TOLERANCE, TINY
from ..lp.hints import Stakes
from ..runtime.storage import Arrays
from ..simulation.plan import passive_plan
from ..values.value_function import ValueFunction
from .acceleration import CycleAveraging, ResidualBalancing
from .bundles import Bundles
from .penalty import PHTerms

_CONSTANT, _CONSTANT_TO_THE_HORIZON = 1.5, 2.5  # measured: for scenarios that end in cuts, and for those that do not
_WILD_DISAGREEMENT = 3  # ρ is lowered while scenarios disagree by more than so many times a state's size
_LEAST_CONSUMPTION = 1e-4
_WARM_FACTOR, _RESTART_FACTOR, _GENTLE_CEILING = 10.0, 100.0, 30.0  # factors on ρ after a warm start or a restart
_WOUND_UP = 1e3  # a price of so many times marginal utility will never come down by itself

# The reference moves once marginal utility there has changed by more than these factors. Prices follow, up to a limit.
_DRIFT, _MOST_PRICE_CHANGE = (0.3, 3), 10
_MOST_MEMORY = 1e4  # an old marginal utility, which may be that of the floor, counts as at most so many times the new

# The penalty's first tangents lie at a share of the residual from the consensus, within limits that are shares of a
# state's size. A solver would not see a shorter step than the least, and the gap may call for no shorter one.
_OF_THE_RESIDUAL, _LONGEST_STEP, _LEAST_STEP, _LEAST_INTEGER_STEP = 0.1, 0.01, 1e-6, 3e-4
_OF_THE_GAP, _WIDEST_GAP = 0.03, 0.003
_TANGENTS_REACH = 25  # a scenario that strays far gets first tangents at no less than its distance over this
_FIRST_STEP, _RESUMED_STEP = 0.1, 1e-4


class Tuner:
    """Holds the PH terms and the decisions of all scenarios, which are the same on every rank.

    Attributes:
        decisions: (scenarios, periods, states) the states after each scenario's latest decisions.
        average: (nodes, states) their mean at each node.
        strayed, moved: Like `decisions`: their distances from the average, and the latest change in that average.
        count: The number of updates so far.
    """

    def __init__(self, function: ValueFunction, bundles: Bundles) -> None:
        model, dynamics = function.model, function.model.dynamics
        self._model, self._function, self._bundles = model, function, bundles
        constant = _CONSTANT if bundles.periods < model.periods else _CONSTANT_TO_THE_HORIZON
        self._rho_of_a_stake = constant * model.hints.volatility(model.tree)
        has_own_group = np.ones(len(dynamics.initial), bool)
        has_own_group[dynamics.money_and_parts] = False
        self._group = has_own_group * has_own_group.cumsum()  # (states,)
        self._in_group = np.eye(self._group.max() + 1)[self._group]  # (states, groups)
        self._weight = (bundles.probability[:, None] * bundles.shared)[..., None]  # (scenarios, periods, 1)
        self._largest = np.abs(dynamics.initial)  # (states,) so far
        self._stakes: Stakes | None = None

        self.average = passive_plan(model).after[: bundles.nodes.max() + 1]
        self.decisions = self.average[bundles.nodes]
        self.strayed = self.moved = zeros = np.zeros(self.decisions.shape)
        self.terms = PHTerms(zeros, zeros, zeros, finest=zeros + _FIRST_STEP, farthest=zeros + 1, reference=1.0)
        self.count, self.has_consensus = 0, False
        self._users_rho = np.full(zeros.shape, np.nan)
        self._balancing = ResidualBalancing((len(self.average), self._group.max() + 1))
        self._averaging = CycleAveraging()

    def start(self, decisions: np.ndarray) -> None:
        """Take the scale from the scenarios' first decisions, which were made with no penalty."""
        self.decisions, self.average = decisions, self._bundles.average(decisions)
        self.rescale()

    def update(
        self, decisions: np.ndarray, price: np.ndarray, consensus: np.ndarray, users_rho: np.ndarray, gap: float
    ) -> None:
        """Take in the hub's new decisions, multipliers and averages, and any ρ that a user has set, and adapt ρ."""
        bundles, nodes, previous = self._bundles, self._bundles.nodes, self.average
        price, consensus = self._on_all_dates(price, 0), self._on_all_dates(consensus, 0)
        self._users_rho = self._on_all_dates(users_rho, np.nan)
        self.decisions, self.average = decisions, bundles.average(decisions)
        self.strayed, self.moved = decisions - self.average[nodes], (self.average - previous)[nodes]
        self.count, self.has_consensus = self.count + 1, True

        disagreement, movement = self._by_node(self.strayed), self._by_node(self.moved)  # the primal and dual residuals
        finest = self._finest_steps(np.hypot(disagreement, movement), gap)
        # Prices must sum to zero at each node, or the hub settles on the wrong point. A huge ρ spoils that by rounding.
        price = bundles.centred(price) * bundles.shared[..., None]
        self.terms = self.terms._replace(price=price, consensus=consensus, finest=finest)
        if self.count > 1:
            self.terms = self._averaging.next_terms(self.terms, self._weight)
            self._balancing.update(self._pooled(disagreement), self._pooled(movement))
        self._set_rho()

    def _pooled(self, residual: np.ndarray) -> np.ndarray:
        """Blend each node's residual, which is erratic, with the mean residual of all nodes."""
        return np.sqrt(residual**2 + self._importance @ residual**2)

    def _finest_steps(self, residual: np.ndarray, gap: float) -> np.ndarray:
        """Return the distances, (scenarios, periods, states), from the consensus to the penalty's first tangents."""
        size = self._size[self._bundles.nodes]
        least = max(_LEAST_INTEGER_STEP if self._model.integer else _LEAST_STEP, _OF_THE_GAP * min(gap, _WIDEST_GAP))
        overall = np.sqrt(self._importance @ residual**2)  # (groups,)
        overall = np.maximum(overall, _OF_THE_RESIDUAL * overall.max())
        by_group = np.clip(_OF_THE_RESIDUAL * overall, least, _LONGEST_STEP)
        strayed = ((np.abs(self.strayed) / size)[..., None] * self._in_group).max(axis=2)  # the most in each group
        return np.maximum(by_group[self._group] * size, strayed[..., self._group] * size / _TANGENTS_REACH)

    def _by_node(self, differences: np.ndarray) -> np.ndarray:
        """Return the root mean squares, (nodes, groups), of differences in states, as shares of their sizes."""
        shared = self._bundles.shared[..., None]
        return np.sqrt((self._bundles.average(shared * differences**2) / self._size**2) @ self._in_group)

    def rescale(self) -> None:
        """Keep the reference and the natural ρ in step with the scenarios' decisions."""
        curve, bundles, consumed = self._model.curve, self._bundles, self._model.dynamics.consumed
        self._stakes = stakes = self._present_stakes()
        self._follow_reference(stakes.reference)
        self._largest = np.maximum(self._largest, np.abs(self.decisions).max(axis=(0, 1)))

        at_stake = stakes.money * stakes.marginal * curve.marginal(stakes.reference, self.terms.reference)  # (nodes,)
        other_sizes = np.where(self._largest > LP_TOLERANCE, self._largest, 1)
        self._size = np.where(self._group == 0, stakes.money[:, None], other_sizes)  # (nodes, states)
        disagreement = self._by_node(bundles.centred(self.decisions))
        self._natural = self._rho_of_a_stake * at_stake[:, None] / self._size**2
        # What is consumed has a utility of its own, which bends over about its usual size.
        self._size[:, consumed] = max(stakes.consumption - max(curve.floor, 0), _LEAST_CONSUMPTION)
        self._natural[:, consumed] = (at_stake / stakes.money)[:, None] / self._size[:, consumed]
        self._natural /= np.maximum(disagreement[:, self._group] / _WILD_DISAGREEMENT, 1)

        importance = at_stake * np.bincount(bundles.nodes.ravel(), self._weight.ravel())
        self._importance = importance / max(importance.sum(), TINY)  # (nodes,)
        self.terms = self.terms._replace(farthest=np.maximum(self._size, np.abs(self.average))[bundles.nodes])
        self._set_rho()

    def _present_stakes(self) -> Stakes:
        """Estimate what the decisions put at stake.

        Single iterations are erratic, so go halfway from the last estimate.
        """
        model, bundles, curve, old = self._model, self._bundles, self._model.curve, self._stakes

        def outline(nodes: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._function.outline(bundles.periods, model.row[nodes], states)

        after = self.decisions[bundles.scenario]
        new = model.hints.stakes(model.tree, bundles.paths, after, outline, model.richest_reference)
        if old is None or not self.has_consensus:
            return new
        reference = (old.reference + new.reference) / 2
        was, now = (stakes.marginal * curve.marginal(stakes.reference, reference) for stakes in (old, new))
        marginal = np.sqrt(np.minimum(was, _MOST_MEMORY * now) * now)
        return Stakes(reference, np.sqrt(old.money * new.money), marginal, (old.consumption + new.consumption) / 2)

    def _follow_reference(self, reference: float) -> None:
        """Scale utility at a new reference, if the old one has drifted far from it, and restate the prices to match."""
        if not self.has_consensus:
            self.terms = self.terms._replace(reference=reference)
        elif not _DRIFT[0] < (change := float(self._model.curve.marginal(self.terms.reference, reference))) < _DRIFT[1]:
            price = self.terms.price * min(change, _MOST_PRICE_CHANGE)
            self.terms = self.terms._replace(price=price, reference=reference)
            self._averaging.reset()

    def warm_start(self, after: np.ndarray) -> None:
        """Take these states, (nodes, states), as the first consensus, which the scenarios are free to move."""
        self.restart_from(after, _WARM_FACTOR)

    def restart_from(self, after: np.ndarray, factor: float = _RESTART_FACTOR) -> None:
        """Start again with no prices, and with these states, (nodes, states), as the consensus.

        A high `factor` on ρ holds the scenarios there until they have found their prices.
        """
        self.average, self.decisions, self._stakes = after, after[self._bundles.nodes], None
        self.terms = self.terms._replace(price=0 * self.terms.price, consensus=self.decisions)
        self._balancing.restart(factor)
        self._averaging.reset()
        self.rescale()

    @property
    def has_wound_up(self) -> bool:
        """Whether a price has outgrown what other scenarios can pull back, as where rules pin a rare scenario."""
        return bool(np.abs(self.terms.price).max() > _WOUND_UP)

    def restart_gently(self) -> None:
        """Start again from the present consensus, with a ceiling on ρ that keeps the prices from winding up."""
        self._balancing.ceiling = _GENTLE_CEILING
        self.restart_from(self.average)

    def _set_rho(self) -> None:
        tuned = (self._balancing.factor[:, self._group] * self._natural)[self._bundles.nodes]
        self.terms = self.terms._replace(rho=np.where(np.isnan(self._users_rho), tuned, self._users_rho))

    def terms_with(self, scenarios: np.ndarray, users_rho: np.ndarray) -> PHTerms:
        """Return the terms with any ρ that a user has set for these scenarios since the last update."""
        rho, users_rho = self.terms.rho.copy(), self._on_all_dates(users_rho, np.nan)
        rho[scenarios] = np.where(np.isnan(users_rho), rho[scenarios], users_rho)
        return self.terms._replace(rho=rho)

    def _on_all_dates(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        """Pad one of the hub's arrays, which end at the last shared date, to (scenarios, periods, states)."""
        padded = np.full((len(values), *self.decisions.shape[1:]), elsewhere, float)
        padded[:, : self._bundles.depth] = values
        return padded

    def state(self) -> Arrays:
        if not self.has_consensus:
            return {}
        terms = self.terms
        arrays = {"price": terms.price, "consensus": terms.consensus, "average": self.average}
        return arrays | {"ref": np.array(terms.reference), "factor": self._balancing.factor}

    def restore(self, arrays: Arrays) -> None:
        if arrays["price"].shape != self.terms.price.shape:  # format 1 hedged only bounded states
            return
        reference = float(arrays["ref"])
        self.terms = self.terms._replace(price=arrays["price"], consensus=arrays["consensus"], reference=reference)
        self._balancing.factor[:], self.average, self.has_consensus = arrays["factor"], arrays["average"], True
        self.decisions = self.average[self._bundles.nodes]
        self.rescale()
        self.terms = self.terms._replace(finest=_RESUMED_STEP * self._size[self._bundles.nodes])
