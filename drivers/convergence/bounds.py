"""What is known of the optimum: the best policy so far, and a bound that no policy exceeds."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...models.measures import CertaintyEquivalent, NoCertaintyEquivalent
from ...models.tolerances import BASIS_POINT, BOUND_ALLOWANCE, LITTLE_MONEY
from ..lp.compiled import Compiled
from ..lp.projection import Projection
from ..runtime.storage import Arrays, part, under
from ..simulation.plan import Plan, repair, value_of_plan

_SMALLEST_VALUE = 1e-100  # a gap is never a share of less than this, so that the gap stays finite
_LEAST_RESOLVED = 1e-4  # a basis point of a smaller certainty equivalent is within the LPs' tolerance
_TESTING_PRECISION = 8  # the LPs that test today's decision are so many times as precise as that test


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
    money_value: float  # the bound's slope in today's money
    shadow_prices: np.ndarray  # (rows of today's stage,) the bound's slope in each row's limit

    @classmethod
    def from_scaled(
        cls, model: Compiled, bound: float, reference: float, slopes: np.ndarray, duals: np.ndarray
    ) -> Proof:
        """Make a proof from a bound, and from the slopes of scaled utility in today's state and in today's rows.

        The LP's rounding is in utility scaled at `reference`. Far above the reference, utility is so flat that this
        rounding is worth a lot of money, and may leave no bound at all.
        """
        measure = model.objective.measure
        if measure.of_scaled(0.0, reference) < bound < math.inf:
            scaled = measure.to_scaled(bound, reference) + BOUND_ALLOWANCE * max(abs(reference), 1.0)
            bound = max(bound, measure.of_scaled(scaled, reference))
        utility_per_value = model.objective.total * measure.slope_of_scaled(bound, reference, model.richest_reference)
        # Each holding and cash has a slope of its own. Today's money is valued at the largest of those slopes.
        return cls(bound, float(slopes[model.dynamics.money].max()) / utility_per_value, duals / utility_per_value)


class Bounds:
    """The incumbent and the bound, which are the same on every rank.

    Attributes:
        bound: The lowest bound that has been proved.
        latest: The latest optimum of the relaxation. Regret is measured from this, as `bound` may rest on other cuts.
        money_value, shadow_prices: As in the latest `Proof`.
        todays_test: What today's decision loses and what it may lose, in basis points of today's money.
    """

    def __init__(self, model: Compiled) -> None:
        self._model, self.measure = model, model.objective.measure
        self.incumbent: Incumbent | None = None
        self.bound = self.latest = math.inf
        self.money_value, self.shadow_prices = model.hints.yield_of_money, np.zeros(0)
        self.todays_test = math.nan, math.nan

    @property
    def gap(self) -> float:
        """The distance to the bound, as a share of the policy's value. Below 0, the two contradict each other."""
        if self.incumbent is None:
            return math.inf
        return (self.bound - self.incumbent.lowest) / max(self.measure.size(self.incumbent.lowest), _SMALLEST_VALUE)

    @property
    def estimate(self) -> float:
        """About the size of the optimal value, for use as a scale."""
        if math.isfinite(self.bound):
            return self.measure.size(self.bound)
        value = self.incumbent.value if self.incumbent else math.nan  # a resumed lattice's policy has no value at first
        return self.measure.size(value if math.isfinite(value) else self._model.hints.typical_amount())

    @property
    def basis_point_today(self) -> float:
        """The value, in the objective's measure, of a basis point of today's money."""
        return BASIS_POINT * max(self.money_value, self._model.hints.yield_of_money)

    @property
    def _basis_point_in_all(self) -> float:
        """The value of a basis point of all the money that is to come, with later deposits."""
        return BASIS_POINT * max(self.estimate, LITTLE_MONEY)

    @property
    def todays_basis_point(self) -> float:
        """The smaller of those two basis points."""
        return min(self.basis_point_today, self._basis_point_in_all)

    @property
    def todays_tolerance(self) -> float:
        """The value that today's decision may lose by the present cuts: the hints' share of today's basis point."""
        return self.todays_basis_point * self._model.hints.todays_precision

    @property
    def todays_share(self) -> float:
        """Today's tolerance over a basis point of all the money that is to come. It is small for a young saver."""
        return self.todays_tolerance / self._basis_point_in_all

    @property
    def first_stage_tolerance(self) -> float:
        """An LP's tolerance that is fine enough to tell whether today's decision is within its own tolerance."""
        return BASIS_POINT * self.todays_share / _TESTING_PRECISION

    def offer(self, plan: Plan) -> Plan | None:
        """Keep a plan for the whole tree if it is the best so far.

        Return the repaired plan, or None if it breaks a rule.
        """
        if (repaired := repair(self._model, plan)) is not None:
            value = value_of_plan(self._model, repaired)
            if value > (-math.inf if self.incumbent is None else self.incumbent.value):
                self.incumbent = Incumbent(repaired, value, value)
        return repaired

    def prove(self, proof: Proof) -> None:
        self.latest = proof.bound
        self.bound = min(self.bound, proof.bound + BOUND_ALLOWANCE * max(abs(proof.bound), 1.0))
        # The edits' costs may take the value so near 0 or the utility's floor that no basis point of it can be
        # resolved.
        is_tiny = min(self.bound - self.measure.floor, self.measure.size(self.bound)) < _LEAST_RESOLVED
        if is_tiny and self._model.has_rewards:
            raise NoCertaintyEquivalent
        self.note_slopes(proof)

    def note_slopes(self, proof: Proof) -> None:
        self.money_value, self.shadow_prices = proof.money_value, proof.shadow_prices

    @property
    def _bound_key(self) -> str:
        """The bound's name in a checkpoint. It names the measure, since a bound says nothing in another measure."""
        return "proved bound" if isinstance(self.measure, CertaintyEquivalent) else f"bound on the {self.measure.name}"

    def state(self) -> Arrays:
        arrays = {self._bound_key: np.array(self.bound)}
        if self.incumbent is not None:
            by_period = enumerate(self.incumbent.plan.decisions)
            arrays |= under("decisions", {str(period): decisions for period, decisions in by_period})
        return arrays

    def restore(self, arrays: Arrays) -> None:
        """Take up a stored plan, and value it anew. Format 1's bound may have been false, so it is proved again."""
        model = self._model
        self.bound = float(arrays.get(self._bound_key, math.inf))
        decisions = part("decisions", arrays)
        if len(decisions) >= model.tree.periods:
            plan = Plan.of(model, [decisions[str(period)] for period in range(model.tree.periods)])
        elif len(arrays.get("after", ())) == model.tree.decisions:  # format 1 has only the states
            plan = Plan.of(model, Projection(model, model.tree.periods).nearest(arrays["after"]))
        else:
            return
        if model.lists_every_node:
            self.offer(plan)
        elif (today := repair(model, plan)) is not None:
            self.incumbent = Incumbent(today, -math.inf, -math.inf, confirmed=False)
