"""What is known of the optimum: the best policy so far, and a bound that no policy exceeds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...models.measures import CertaintyEquivalent
from ..lp.compiled import Compiled
from ..lp.projection import Projection
from ..runtime.storage import Arrays, part, under
from ..simulation.plan import Plan, mend, value_of_plan

_LP_ROUNDING = 2e-9  # of wealth; a bound is raised by this, since HiGHS's optima are no more exact
_BASIS_POINT = 1e-4


class Incumbent(NamedTuple):
    """The best policy so far. Its values are in the objective's measure, usually certainty equivalents."""

    plan: Plan  # for the whole tree; on a lattice, for today
    value: float
    lowest: float  # the 95% lower limit, where the value is an estimate
    error: float = 0.0  # its standard error
    confirmed: bool = True  # False for an estimate from the paths that were learned from


class Proof(NamedTuple):
    """What a relaxation of the problem shows, in the objective's measure."""

    bound: float
    money_value: float  # its slope in today's wealth
    shadow_prices: np.ndarray  # (rows of today's stage,) its slope in each row's limit

    @classmethod
    def from_scaled(
        cls, model: Compiled, bound: float, reference: float, slopes: np.ndarray, duals: np.ndarray
    ) -> Proof:
        """From the slopes of scaled utility in today's state, (states,), and in today's rows.

        The LP's rounding is in utility scaled at `reference`. Far above that, utility is so flat that it is worth a lot
        of wealth, and may leave no bound at all.
        """
        measure = model.objective.measure
        if measure.of_scaled(0.0, reference) < bound < math.inf:
            scaled = measure.to_scaled(bound, reference) + _LP_ROUNDING * max(abs(reference), 1.0)
            bound = max(bound, measure.of_scaled(scaled, reference))
        unit = model.objective.total * measure.slope_of_scaled(bound, reference, model.richest_reference)
        return cls(bound, float(slopes[: model.dynamics.cash + 1].max()) / unit, duals / unit)


class Bounds:
    """The same on every rank."""

    def __init__(self, model: Compiled) -> None:
        self._model, self.measure = model, model.objective.measure
        self.incumbent: Incumbent | None = None
        self.bound = math.inf
        self.latest = math.inf  # bound, which regret is measured from: a lower one may have come from other cuts
        self.money_value = model.objective.yield_of_wealth
        self.shadow_prices = np.zeros(0)
        self.todays_test = math.nan, math.nan  # what today's trades lose and may lose, in bp of today's wealth

    @property
    def gap(self) -> float:
        """The distance to the bound, as a share of the policy's value. Below 0, the two contradict each other."""
        if self.incumbent is None:
            return math.inf
        return (self.bound - self.incumbent.lowest) / max(self.measure.size(self.incumbent.lowest), 1e-100)

    @property
    def estimate(self) -> float:
        """The size of the optimal value, for scaling; what initial wealth yields while nothing is known."""
        if math.isfinite(self.bound):
            return self.measure.size(self.bound)
        typical = self._model.objective.typical_amount
        return self.measure.size(typical if self.incumbent is None else self.incumbent.value)

    @property
    def basis_point_today(self) -> float:
        """The certainty equivalent that a basis point of today's wealth is worth."""
        return _BASIS_POINT * max(self.money_value, self._model.objective.yield_of_wealth)

    @property
    def todays_tolerance(self) -> float:
        """The same, or a basis point of all wealth to come if that is less. An objective may ask for a part of that."""
        least = min(self.basis_point_today, _BASIS_POINT * max(self.estimate, 1e-3))
        return least * self._model.objective.todays_precision

    @property
    def todays_share(self) -> float:
        """Of today's wealth in all that is to come, by value."""
        return self.todays_tolerance / (_BASIS_POINT * max(self.estimate, 1e-3))

    @property
    def first_stage_tolerance(self) -> float:
        """As a share of all wealth to come: fine enough to tell whether today's decision is within its tolerance."""
        return _BASIS_POINT * self.todays_share / 8

    def offer(self, plan: Plan) -> Plan | None:
        """Keep a plan for the whole tree if it is the best so far. Returns it as it can be carried out, if it can."""
        if (mended := mend(self._model, plan)) is not None:
            value = value_of_plan(self._model, mended)
            if value > (-math.inf if self.incumbent is None else self.incumbent.value):
                self.incumbent = Incumbent(mended, value, value)
        return mended

    def prove(self, proof: Proof) -> None:
        self.latest = proof.bound + _LP_ROUNDING * max(abs(proof.bound), 1.0)
        self.bound = min(self.bound, self.latest)
        self.note_slopes(proof)

    def note_slopes(self, proof: Proof) -> None:
        self.money_value, self.shadow_prices = proof.money_value, proof.shadow_prices

    @property
    def _bound_key(self) -> str:
        """A stored bound says nothing in another measure."""
        return "proved bound" if isinstance(self.measure, CertaintyEquivalent) else f"bound on the {self.measure.name}"

    def state(self) -> Arrays:
        arrays = {self._bound_key: np.array(self.bound)}
        if self.incumbent is not None:
            arrays |= under("decisions", {str(period): own for period, own in enumerate(self.incumbent.plan.decisions)})
        return arrays

    def restore(self, arrays: Arrays) -> None:
        """The policy is valued anew. Format 1's bound may have been false, so it is left to be proved again."""
        model = self._model
        self.bound = float(arrays.get(self._bound_key, math.inf))
        decisions = part("decisions", arrays)
        if len(decisions) >= model.tree.periods:
            plan = Plan.of(model, [decisions[str(period)] for period in range(model.tree.periods)])
        elif len(arrays.get("after", ())) == model.tree.decisions:  # format 1 has the states after trading alone
            plan = Projection(model, model.tree.periods).nearest(arrays["after"])
        else:
            return
        if model.lists_every_node:
            self.offer(plan)
        elif (today := mend(model, plan)) is not None:
            self.incumbent = Incumbent(today, -math.inf, -math.inf, confirmed=False)
