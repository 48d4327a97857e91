"""A problem with its stages compiled: what every method works on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...models import PowerUtility, Problem
from ...models.dynamics import Dynamics
from ...models.utility import Hyperbolic, Utility
from ...scenarios import InputError, Lattice, Tree
from .compiler import Stage, compile_stage

STEEPEST = 1e6  # steeper tangents would swamp an LP, and flatter ones still bound the utility


@dataclass(frozen=True, eq=False)
class Compiled:
    problem: Problem
    stages: tuple[Stage, ...]
    dynamics: Dynamics
    plain: bool  # values are sums of utility, not certainty equivalents
    precision: float  # the gap that is wanted, which sets how many tangents an LP has room for
    around: np.ndarray | None = None  # (nodes,) the wealth at which growth is linearised

    @cached_property
    def utility(self) -> Utility:
        return self.problem.utility._in_multiples_of(self.problem.wealth)

    @cached_property
    def tree(self) -> Tree:
        """Of a lattice, just the first period."""
        scenarios = self.problem.scenarios
        return scenarios.expand(1) if isinstance(scenarios, Lattice) else scenarios

    @cached_property
    def counted(self) -> np.ndarray:
        return self.problem._counted

    @cached_property
    def terms(self) -> np.ndarray:
        """(periods + 1,) the number of utility terms after each date."""
        return self.counted.sum() - self.counted.cumsum()

    @cached_property
    def steepest(self) -> float:
        """The lowest wealth at which a plain model takes a tangent."""
        wealth = self.utility._offset(np.ones(1), np.linspace(-16, 0, 801))
        return float(wealth[self.utility._marginal(wealth, 1.0) < STEEPEST][0])

    @property
    def periods(self) -> int:
        return len(self.stages)

    @property
    def integer(self) -> bool:
        return any(stage.integer.any() for stage in self.stages)

    @cached_property
    def scales(self) -> bool:
        """Whether doubling a state doubles its certainty equivalent, so that cuts pass through the origin."""
        limits = np.concatenate([np.r_[s.row_lower, s.row_upper] for s in self.stages[1:] or self.stages])
        power = isinstance(self.utility, PowerUtility) and self.utility.floor == 0
        fixed_amounts = limits[np.isfinite(limits)].any() or self.dynamics.flows[2:].any()
        return power and not (self.plain or fixed_amounts or self.problem.of == "growth")

    def growth_step(self, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Growth into a node ≈ r + (W − r·W_parent) × scale. Returns r and scale."""
        assert self.around is not None
        scale = 1 / self.around[self.tree.parent[nodes]]
        return self.around[nodes] * scale, scale

    def sure(self, gain: float, ref: float) -> float:
        """The certainty equivalent of the whole objective, from its gain over `ref`."""
        return float(self.utility._sure(np.float64(gain / self.terms[0]), ref))


def compile_problem(problem: Problem, plain: bool = False, precision: float = 1e-4) -> Compiled:
    # Without edits, only today's stage can differ from the rest.
    distinct = problem.periods if problem.edits else min(problem.periods, 2)
    stages, states = zip(*(compile_stage(problem, period) for period in range(distinct)), strict=True)
    for period, own in enumerate(states):
        if odd := {state.name for state in own} ^ {state.name for state in states[0]}:
            raise InputError(f"state '{min(odd)}' is not in both period 0 and {period}; carry it in every period")
        if [state.name for state in own] != [state.name for state in states[0]]:
            raise InputError(f"period {period} carries its states in another order; keep one order")
    stages += stages[-1:] * (problem.periods - distinct)
    plain = plain or not isinstance(problem.utility, Hyperbolic) or any(s.reward.any() for s in stages)
    return Compiled(problem, stages, Dynamics(problem, states[0]), plain, precision)
