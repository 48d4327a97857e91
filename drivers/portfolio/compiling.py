"""From a problem to its compiled stages: one for each period, or more where edits look at the coming outcomes."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from ...models import Limits, Problem
from ...models.data import ProblemData
from ...models.dynamics import Dynamics, State
from ...models.limits import check_long_only
from ...models.objective import TailMean
from ...models.stage import allows_debt, build_stage, shortable
from ...scenarios import InputError, Lattice
from ...scenarios.chain import Chain
from ...scenarios.tree import Outcomes, outcomes_below
from ..lp.compiled import Compiled, listed_nodes
from ..lp.compiler import compile_stage
from ..lp.program import Unbounded
from ..lp.ranges import bounded_states, range_on_arrival, ranges_after
from ..lp.stage import Stage
from ..lp.variants import Variants, aligned


class _Built(NamedTuple):
    """One compiled decision, with what its Pyomo block has shown."""

    stage: Stage
    added: list[State]  # the states after cash, without their variables
    saw_outcomes: bool
    shortable: frozenset[str]  # the assets that may be short after the decision
    allows_debt: bool


def compile_problem(problem: Problem, precision: float = 1e-4) -> Compiled:
    model = _compile(ProblemData.of(problem), precision)
    if isinstance(objective := model.objective, TailMean) and problem.edits:
        (low, high), (poorest, richest) = objective.threshold_range, _final_wealth_range(model)
        if poorest < low - 1e-9 or richest > high + 1e-9:
            widened = dataclasses.replace(objective, threshold_range=(min(low, poorest), max(high, richest)))
            return _compile(model.data.with_objective(widened), precision)
    return model


def expanded(model: Compiled) -> Compiled:
    """A lattice's model on the tree of all its nodes. The stages stay the same, so checkpoints fit both."""
    tree, row = listed_nodes(model.lattice.expand(), model.periods)
    markov = zip(model.variants, model.chain.states_by_date(model.periods - 1), strict=True)
    variants = [own if own.are_alike else Variants(own.distinct, own.which[states]) for own, states in markov]
    data = dataclasses.replace(model.data, problem=dataclasses.replace(model.problem, scenarios=tree))
    return dataclasses.replace(model, data=data, variants=tuple(variants), tree=tree, row=row)


def _compile(data: ProblemData, precision: float) -> Compiled:
    problem, variants, by_period = data.problem, list[Variants](), list[list[_Built]]()
    chain = Chain(s.probabilities, s.markov) if isinstance(s := problem.scenarios, Lattice) else None
    short_before = [frozenset(asset for asset, held in zip(problem.assets, data.held, strict=True) if held < 0)]
    for period in range(problem.periods):
        if not problem.edits and 1 < period < problem.periods - 1:  # only the first and the last can differ
            own, built = variants[-1], by_period[-1]
        else:
            own, built = _compile_period(data, period, short_before[-1], _outcomes_by_row(problem, chain, period))
        variants.append(own)
        by_period.append(built)
        short_before.append(frozenset().union(*(variant.shortable for variant in built)))
        _check_same_states(built[0].added, by_period[0][0].added, period)
    if not any(variant.allows_debt for built in by_period for variant in built):
        for limits in (edit for edit in problem.edits if isinstance(edit, Limits)):
            check_long_only(limits, problem.assets)
    dynamics = Dynamics(problem, [built[0].added for built in by_period])
    tree, row = listed_nodes(problem.scenarios, 1 if chain else problem.periods)
    sees_outcomes = any(built[0].saw_outcomes for built in by_period)
    return Compiled(data, tuple(variants), dynamics, tree, row, precision, sees_outcomes, tuple(short_before[:-1]))


def _outcomes_by_row(problem: Problem, chain: Chain | None, period: int) -> Iterator[tuple[int, Outcomes]]:
    """From each node of a tree's date, or from each Markov state of a lattice."""
    scenarios = problem.scenarios
    if chain is not None:
        for state, (probability, returns) in zip(chain.states(period), scenarios.branchings(period), strict=True):
            yield state, Outcomes(probability[0], returns[0])
    else:
        tree = scenarios.expand()
        yield from ((row, outcomes_below(tree, node)) for row, node in enumerate(tree.level(period)))


def _compile_period(
    data: ProblemData, period: int, short_before: frozenset[str], by_row: Iterator[tuple[int, Outcomes]]
) -> tuple[Variants, list[_Built]]:
    """Compile one decision, or one for each distinct set of coming outcomes if an edit looks at those outcomes."""
    built, which, places = list[_Built](), {}, dict[bytes, int]()
    for row, outcomes in by_row:
        key = outcomes.probability.tobytes() + outcomes.returns.tobytes()
        if key not in places:
            places[key] = len(built)
            built.append(_build(data, period, short_before, outcomes))
            if not built[0].saw_outcomes:
                return Variants.of_one(built[0].stage), built
            if built[-1].added != built[0].added:
                raise InputError(
                    f"the states of period {period} depend on stage.outcomes; carry the same at every node"
                )
        which[row] = places[key]
    stages = [variant.stage for variant in built]
    of_row = np.array([which.get(row, 0) for row in range(max(which) + 1)])
    return Variants(aligned(stages) if len(stages) > 1 else stages, of_row), built


def _build(data: ProblemData, period: int, short_before: frozenset[str], outcomes: Outcomes) -> _Built:
    block = pyo.ConcreteModel()
    saw_outcomes = build_stage(block, data, period, short_before, outcomes)
    stage = compile_stage(block)
    if data.problem.edits:
        stage = dataclasses.replace(stage, bounded=bounded_states(stage))
    added = [state._replace(before=None, after=None) for state in block.states[len(data.held) + 1 :]]
    return _Built(stage, added, saw_outcomes, frozenset(shortable(block)), allows_debt(block))


def _check_same_states(added: list[State], todays: list[State], period: int) -> None:
    names, first = [state.name for state in added], [state.name for state in todays]
    if odd := set(names) ^ set(first):
        raise InputError(f"state '{min(odd)}' is not in both period 0 and {period}; carry it in every period")
    if names != first:
        raise InputError(f"period {period} carries its states in another order; keep one order")


def _final_wealth_range(model: Compiled) -> tuple[float, float]:
    returns = [model.problem.scenarios.outcomes(period).returns for period in range(model.periods)]
    after = ranges_after(model.variants, model.dynamics, returns)[-1]
    final = range_on_arrival(after, model.dynamics, returns[-1], model.periods)
    if not np.isfinite(final.wealth):
        raise Unbounded(model.why_unbounded())
    return float(model.dynamics.wealth(final.lower)), final.wealth
