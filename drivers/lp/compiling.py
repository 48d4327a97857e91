"""From a problem to its compiled stages: one for each period, or more where edits look at the coming outcomes."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from ...models import Problem
from ...models.data import ProblemData
from ...models.dynamics import Dynamics, State
from ...models.objective import TailMean
from ...models.stage import build_stage
from ...scenarios import InputError, Lattice
from ...scenarios.chain import Chain
from ...scenarios.tree import Outcomes, outcomes_below
from .compiled import Compiled, listed_nodes
from .compiler import compile_stage
from .program import Unbounded
from .ranges import bounded_states, range_on_arrival, ranges_after
from .stage import Stage
from .variants import Variants, aligned


class _Built(NamedTuple):
    block: pyo.Block
    stage: Stage
    added: list[State]  # the states after cash, without their variables
    saw_outcomes: bool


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
    problem, variants, first = data.problem, list[Variants](), list[_Built]()
    chain = Chain(s.probabilities, s.markov) if isinstance(s := problem.scenarios, Lattice) else None
    for period in range(problem.periods):
        if not problem.edits and 1 < period < problem.periods - 1:  # only the first and the last can differ
            own, built = variants[-1], first[-1]
        else:
            previous = first[-1].block if period else None
            own, built = _compile_period(data, period, previous, _outcomes_by_row(problem, chain, period))
        variants.append(own)
        first.append(built)
        _check_same_states(built.added, first[0].added, period)
    dynamics = Dynamics(problem, [built.added for built in first])
    tree, row = listed_nodes(problem.scenarios, 1 if chain else problem.periods)
    return Compiled(data, tuple(variants), dynamics, tree, row, precision, any(built.saw_outcomes for built in first))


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
    data: ProblemData, period: int, previous: pyo.Block | None, by_row: Iterator[tuple[int, Outcomes]]
) -> tuple[Variants, _Built]:
    """Also returns the first of its blocks."""
    stages, which, places, first = list[Stage](), {}, {}, None
    for row, outcomes in by_row:
        key = outcomes.probability.tobytes() + outcomes.returns.tobytes()
        if key not in places:
            built = _build(data, period, previous, outcomes)
            first, places[key] = first or built, len(stages)
            stages.append(built.stage)
            if not first.saw_outcomes:
                return Variants.of_one(built.stage), built
            if built.added != first.added:
                raise InputError(
                    f"the states of period {period} depend on stage.outcomes; carry the same at every node"
                )
        which[row] = places[key]
    assert first is not None
    of_row = np.array([which.get(row, 0) for row in range(max(which) + 1)])
    return Variants(aligned(stages) if len(stages) > 1 else stages, of_row), first


def _build(data: ProblemData, period: int, previous: pyo.Block | None, outcomes: Outcomes) -> _Built:
    block = pyo.ConcreteModel()
    saw_outcomes = build_stage(block, data, period, previous, outcomes)
    stage = compile_stage(block)
    if data.problem.edits:
        stage = dataclasses.replace(stage, bounded=bounded_states(stage))
    added = [state._replace(before=None, after=None) for state in block.states[len(data.held) + 1 :]]
    return _Built(block, stage, added, saw_outcomes)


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
