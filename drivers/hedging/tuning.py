"""Keeping the PH terms well scaled from one iteration to the next."""

import math

import numpy as np

from ..convergence.bounds import Bounds
from ..lp.compiled import Compiled
from ..lp.plan import hold
from ..runtime.storage import Arrays
from .bundles import Bundles
from .penalty import PHTerms
from .restarts import Restarts
from .rho import rebalanced, spread_of_returns, stakes_on_tree

_RHO = 2.5  # measured


class Tuner:
    """Holds the terms and the decisions of all scenarios, the same on every rank.

    Scenarios disagree about a state by the order of its size, and reconciling them takes prices of the order of
    marginal utility × the spread of returns. The *natural* ρ turns the one into the other. It is multiplied by a factor
    that adapts: one for money, and one for each state that an edit carries.
    """

    def __init__(self, model: Compiled, bounds: Bounds, bundles: Bundles) -> None:
        self._model, self._bounds, self._bundles = model, bounds, bundles
        states = len(model.dynamics.initial)
        self._group = np.maximum(np.arange(states) - model.dynamics.cash, 0)  # (states,) 0 for money
        self._factor = np.ones(self._group.max() + 1)
        self._weight = (bundles.probability[:, None] * bundles.shared)[..., None]
        self._restarts = Restarts()
        self.count = 0  # of updates
        self.average = hold(model)[: bundles.nodes.max() + 1]  # (nodes, states)
        self.decisions = self.average[bundles.nodes]  # (scenarios, periods, states)
        self.strayed = self.moved = zeros = np.zeros(self.decisions.shape)  # from the average; and the average itself
        self._largest = np.abs(model.dynamics.initial)  # (states,) so far
        self.terms = PHTerms(zeros, zeros, zeros, zeros + 0.1, zeros + 1, 1.0)
        self.has_consensus = False

    def start(self, decisions: np.ndarray) -> None:
        """The first scenarios, solved with no penalty, show the scale."""
        self._largest = np.maximum(self._largest, np.abs(decisions).max(axis=(0, 1)))
        self.average = self._bundles.average(decisions)
        self.rescale()

    def update(self, decisions: np.ndarray, price: np.ndarray, consensus: np.ndarray) -> None:
        """Take in the hub's new decisions, multipliers and averages."""
        nodes, previous = self._bundles.nodes, self.average
        self.decisions, self.average = decisions, self._bundles.average(decisions)
        self.strayed, self.moved = decisions - self.average[nodes], (self.average - previous)[nodes]
        self.terms = self.terms._replace(price=price * self._bundles.shared[..., None], consensus=consensus)
        self._largest = np.maximum(self._largest, np.abs(decisions).max(axis=(0, 1)))
        self.count, self.has_consensus = self.count + 1, True
        disagreement, movement = self._relative_norms(self.strayed), self._relative_norms(self.moved)
        residual = np.hypot(disagreement, movement)
        finest = np.clip(0.1 * np.maximum(residual, 0.1 * residual.max()), 1e-9, 0.01)[self._group] * self._size
        self.terms = self.terms._replace(finest=finest)
        if self.count > 1:
            self.terms = self._restarts.shortcut(self.terms, self._weight)
            self._factor = rebalanced(self._factor, disagreement, movement, self.count)
        self.terms = self.terms._replace(rho=self._factor[self._group] * self._natural)

    def _relative_norms(self, differences: np.ndarray) -> np.ndarray:
        """(groups,) root mean squares, in multiples of each state's size. Nodes count by what they have at stake."""
        weight = self._weight * self._stake
        by_state = (weight * (differences / self._size) ** 2).sum(axis=(0, 1)) / max(weight.sum(), 1e-300)
        return np.sqrt(np.bincount(self._group, by_state))

    def rescale(self) -> None:
        """Keep the reference wealth near the optimum, and the natural ρ in step with the best policy."""
        model, bounds, terms, nodes = self._model, self._bounds, self.terms, self._bundles.nodes
        reference = self._reference()
        if not self.has_consensus:
            terms = terms._replace(reference=reference)
        elif not 0.3 < (change := float(model.curve.marginal(terms.reference, reference))) < 3:
            terms = terms._replace(price=terms.price * min(change, 10), reference=reference)
            self._restarts.reset()
        if (
            self._bundles.periods == 1 and math.isfinite(bounds.bound) and not model.integer
        ) or model.tree.periods < model.periods:
            marginal = model.curve.marginal(reference, terms.reference)
            wealth, slope = np.ones(1), np.array([model.objective.total * max(bounds.money_value, 1) * marginal])
        else:
            wealth, slope = stakes_on_tree(model, self._likely_plan(), terms.reference)
        self._stake = (wealth * slope)[nodes, None]
        self._size = np.where(self._group == 0, wealth[nodes, None], np.where(self._largest > 1e-9, self._largest, 1))
        self._natural = _RHO * spread_of_returns(model) * self._stake / self._size**2
        self.terms = terms._replace(rho=self._factor[self._group] * self._natural, farthest=self._size)

    def _likely_plan(self) -> np.ndarray:
        if self._bounds.incumbent is not None:
            return self._bounds.incumbent.plan.after
        after = hold(self._model)
        after[: len(self.average)] = self.average
        return after

    def _reference(self) -> float:
        """The policy's value, but not so far below the bound that marginal utility is of another order."""
        bounds, curve = self._bounds, self._model.curve
        reference = bounds.estimate if bounds.incumbent is None else bounds.incumbent.value
        if math.isfinite(bounds.bound):
            bound = np.array([max(bounds.bound, curve.floor + 1e-6)])
            reference = max(reference, float(curve.shift(bound, -curve.step_range(bound, 1.0)[1])[0]))
        return float(np.clip(reference, curve.floor + 1e-6, self._model.richest_reference))

    def state(self) -> Arrays:
        if not self.has_consensus:
            return {}
        terms = self.terms
        arrays = {"price": terms.price, "consensus": terms.consensus, "average": self.average}
        return arrays | {"ref": np.array(terms.reference), "factor": self._factor}

    def restore(self, arrays: Arrays) -> None:
        if arrays["price"].shape != self.terms.price.shape:  # format 1 hedged only bounded states
            return
        self.terms = self.terms._replace(
            price=arrays["price"], consensus=arrays["consensus"], reference=float(arrays["ref"])
        )
        self._factor, self.average = arrays["factor"] * np.ones(len(self._factor)), arrays["average"]
        self.has_consensus = True
        self.rescale()
        self.terms = self.terms._replace(finest=1e-4 * self._size)
