"""Keeping the PH terms well scaled from one iteration to the next."""

import numpy as np

from ..runtime.storage import Arrays
from ..simulation.plan import hold
from ..values.value_function import ValueFunction
from .bundles import Bundles
from .penalty import PHTerms
from .restarts import Restarts
from .rho import MOST_FACTOR, Balance, Scale, scale_of, spread_of_returns

_RHO, _RHO_TO_THE_HORIZON = 1.5, 2.5  # measured: for scenarios that end in cuts, and for those that do not
_HOLD, _GENTLE = 100.0, 30.0  # factors on ρ
_WOUND_UP = 1e3  # a price, in multiples of marginal utility


class Tuner:
    """Holds the terms and the decisions of all scenarios, the same on every rank.

    Scenarios disagree about a state by the order of its size, and reconciling them takes prices of the order of
    marginal utility × the size of returns. The *natural* ρ turns the one into the other. It is multiplied by factors
    that adapt: at each node one for money, and one for each state that an edit carries.
    """

    def __init__(self, function: ValueFunction, bundles: Bundles) -> None:
        self._model = model = function.model
        self._function, self._bundles, self._spread = function, bundles, spread_of_returns(model)
        self._constant = _RHO if bundles.periods < model.periods else _RHO_TO_THE_HORIZON
        states = np.arange(len(model.dynamics.initial))
        self._group = np.maximum(states - model.dynamics.cash, 0)  # (states,) 0 for money
        self._in_group = np.eye(self._group.max() + 1)[self._group]  # (states, groups)
        self._weight = (bundles.probability[:, None] * bundles.shared)[..., None]
        self.average = hold(model)[: bundles.nodes.max() + 1]  # (nodes, states)
        self._balance, self._restarts = Balance((len(self.average), self._group.max() + 1)), Restarts()
        self._scale: Scale | None = None
        self._largest = np.abs(model.dynamics.initial)  # (states,) so far
        self.count = 0  # of updates
        self.decisions = self.average[bundles.nodes]  # (scenarios, periods, states)
        self.strayed = self.moved = zeros = np.zeros(self.decisions.shape)  # from the average; and the average itself
        self.terms = PHTerms(zeros, zeros, zeros, zeros + 0.1, zeros + 1, 1.0)
        self._users_rho = np.full(zeros.shape, np.nan)
        self.has_consensus = False

    def start(self, decisions: np.ndarray) -> None:
        """The first scenarios, solved with no penalty, show the scale."""
        self.decisions, self.average = decisions, self._bundles.average(decisions)
        self.rescale()

    def update(
        self, decisions: np.ndarray, price: np.ndarray, consensus: np.ndarray, users_rho: np.ndarray, gap: float
    ) -> None:
        """Take in the hub's new decisions, multipliers and averages, and ρ or NaN. `gap` is the run's."""
        bundles, nodes, previous = self._bundles, self._bundles.nodes, self.average
        price, consensus = self._on_all_dates(price, 0), self._on_all_dates(consensus, 0)
        self._users_rho = self._on_all_dates(users_rho, np.nan)
        self.decisions, self.average = decisions, bundles.average(decisions)
        self.strayed, self.moved = decisions - self.average[nodes], (self.average - previous)[nodes]
        self.count, self.has_consensus = self.count + 1, True

        disagreement, movement = self._by_node(self.strayed), self._by_node(self.moved)
        finest = self._finest_steps(np.hypot(disagreement, movement), gap)
        # Prices must sum to zero at each node, or the hub settles on the wrong point. A huge ρ spoils that by rounding.
        price = bundles.centred(price) * bundles.shared[..., None]
        self.terms = self.terms._replace(price=price, consensus=consensus, finest=finest)
        if self.count > 1:
            self.terms = self._restarts.shortcut(self.terms, self._weight)
            # A node's own residuals are erratic, so those of all nodes count as much.
            disagreement, movement = (np.sqrt(own**2 + self._importance @ own**2) for own in (disagreement, movement))
            self._balance.update(disagreement, movement)
        self._set_rho()

    def _finest_steps(self, residual: np.ndarray, gap: float) -> np.ndarray:
        """(scenarios, periods, states) from the consensus to the penalty's first tangent: a tenth of the residual."""
        size = self._size[self._bundles.nodes]
        least = max(3e-4 if self._model.integer else 1e-6, 0.03 * min(gap, 0.003))  # a solver would see no shorter
        overall = np.sqrt(self._importance @ residual**2)  # (groups,)
        by_group = np.clip(0.1 * np.maximum(overall, 0.1 * overall.max()), least, 0.01)
        # A scenario that strays far needs tangents out there.
        by_state = (np.abs(self.strayed) / size)[..., None] * self._in_group  # (scenarios, periods, states, groups)
        strayed = by_state.max(axis=2)
        return np.maximum(by_group[self._group] * size, strayed[..., self._group] * size / 25)

    def _by_node(self, differences: np.ndarray) -> np.ndarray:
        """(nodes, groups) root mean squares of (scenarios, periods, states), in multiples of each state's size."""
        shared = self._bundles.shared[..., None]
        return np.sqrt((self._bundles.average(shared * differences**2) / self._size**2) @ self._in_group)

    def rescale(self) -> None:
        """Keep the reference wealth and the natural ρ in step with the scenarios' decisions."""
        curve, terms, old = self._model.curve, self.terms, self._scale
        new = scale_of(self._model, self._function, self._bundles, self.decisions)
        if old is not None and self.has_consensus:  # half-way, since single iterations are erratic
            reference = (old.reference + new.reference) / 2
            marginals = [scale.marginal * curve.marginal(scale.reference, reference) for scale in (old, new)]
            marginals[0] = np.minimum(marginals[0], 1e4 * marginals[1])  # the old may be that of the utility's floor
            money, marginal = np.sqrt(old.money * new.money), np.sqrt(marginals[0] * marginals[1])
            new = Scale(reference, money, marginal, (old.spending + new.spending) / 2)
        if not self.has_consensus:
            terms = terms._replace(reference=new.reference)
        elif not 0.3 < (change := float(curve.marginal(terms.reference, new.reference))) < 3:
            terms = terms._replace(price=terms.price * min(change, 10), reference=new.reference)
            self._restarts.reset()
        self._scale, self._largest = new, np.maximum(self._largest, np.abs(self.decisions).max(axis=(0, 1)))

        stake = new.money * new.marginal * curve.marginal(new.reference, terms.reference)  # (nodes,)
        self._size = np.where(self._group == 0, new.money[:, None], np.where(self._largest > 1e-9, self._largest, 1))
        # While scenarios disagree by more than is at stake, their prices must not be in proportion.
        disagreement = self._by_node(self._bundles.centred(self.decisions))
        self._natural = self._constant * self._spread * stake[:, None] / self._size**2  # (nodes, states)
        if (spending := self._model.dynamics.spending) is not None:  # its own utility bends over about its usual size
            self._size[:, spending] = max(new.spending - max(curve.floor, 0), 1e-4)
            self._natural[:, spending] = stake / new.money / self._size[:, spending]
        self._natural /= np.maximum(disagreement[:, self._group] / 3, 1)
        importance = stake * np.bincount(self._bundles.nodes.ravel(), self._weight.ravel())
        self._importance = importance / max(importance.sum(), 1e-300)
        self.terms = terms._replace(farthest=np.maximum(self._size, np.abs(self.average))[self._bundles.nodes])
        self._set_rho()

    def start_afresh(self) -> None:
        """Early decisions on the utility's floor can leave prices and factors so high that they never come down."""
        assert self._scale is not None
        scale, terms = self._scale, self.terms
        marginal = scale.marginal * self._model.curve.marginal(scale.reference, terms.reference)  # (nodes,)
        typical = self._bundles.average(np.abs(terms.price))[:, self._group == 0].max(axis=1)
        shrink = np.where(typical > 100 * marginal, marginal / np.maximum(typical, 1e-300), 1)[self._bundles.nodes]
        self.terms = terms._replace(price=terms.price * shrink[..., None])
        self._balance.revive(forget=shrink.min() < 1)
        self._balance.ceiling = MOST_FACTOR
        self._restarts.reset()
        self._set_rho()

    def start_from(self, after: np.ndarray) -> None:
        """With these states after trading, (nodes, states), as the consensus, and with no prices.

        A high ρ holds the scenarios there until they have found their prices.
        """
        self.average, self.decisions = after, after[self._bundles.nodes]
        self.terms = self.terms._replace(price=0 * self.terms.price, consensus=self.decisions)
        self._scale = None
        self._balance.revive(forget=True)
        self._balance.factor[:] = min(_HOLD, self._balance.ceiling)
        self._restarts.reset()
        self.rescale()

    @property
    def has_wound_up(self) -> bool:
        """Where rules pin a rare scenario, ρ and its price can outgrow what the others will ever pull back."""
        return bool(np.abs(self.terms.price).max() > _WOUND_UP)

    def start_gently(self) -> None:
        """From the present consensus with no prices, and with a ceiling on ρ until it next starts afresh."""
        self._balance.ceiling = _GENTLE
        self.start_from(self.average)

    def _set_rho(self) -> None:
        tuned = (self._balance.factor[:, self._group] * self._natural)[self._bundles.nodes]
        self.terms = self.terms._replace(rho=np.where(np.isnan(self._users_rho), tuned, self._users_rho))

    def terms_with(self, scenarios: np.ndarray, users_rho: np.ndarray) -> PHTerms:
        """The terms, with any ρ that a user has set for these scenarios since the last update."""
        rho, given = self.terms.rho.copy(), self._on_all_dates(users_rho, np.nan)
        rho[scenarios] = np.where(np.isnan(given), rho[scenarios], given)
        return self.terms._replace(rho=rho)

    def _on_all_dates(self, values: np.ndarray, elsewhere: float) -> np.ndarray:
        """(scenarios, periods, states) from the hub's, which end at the last date with a shared node."""
        padded = np.full((len(values), *self.decisions.shape[1:]), elsewhere, float)
        padded[:, : self._bundles.depth] = values
        return padded

    def state(self) -> Arrays:
        if not self.has_consensus:
            return {}
        terms = self.terms
        arrays = {"price": terms.price, "consensus": terms.consensus, "average": self.average}
        return arrays | {"ref": np.array(terms.reference), "factor": self._balance.factor}

    def restore(self, arrays: Arrays) -> None:
        if arrays["price"].shape != self.terms.price.shape:  # format 1 hedged only bounded states
            return
        reference = float(arrays["ref"])
        self.terms = self.terms._replace(price=arrays["price"], consensus=arrays["consensus"], reference=reference)
        self._balance.factor[:], self.average, self.has_consensus = arrays["factor"], arrays["average"], True
        self.decisions = self.average[self._bundles.nodes]
        self.rescale()
        self.terms = self.terms._replace(finest=1e-4 * self._size[self._bundles.nodes])
