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
from ...models.measures import CertaintyEquivalent, Measure
from ...models.stage import allows_debt, build_stage, shortable
from ...models.tolerances import BASIS_POINT
from ...scenarios import InputError, Lattice
from ...scenarios.chain import Chain
from ...scenarios.tree import Outcomes, outcomes_below
from ..lp.compiled import Compiled, listed_nodes
from ..lp.compiler import compile_stage
from ..lp.program import Unbounded
from ..lp.ranges import bounded_states, range_on_arrival, ranges_after
from ..lp.stage import Stage
from ..lp.variants import Variants, aligned
from .hints import hints_for


class _Built(NamedTuple):
    """One compiled decision, with what its Pyomo block has shown."""

    stage: Stage
    added: list[State]  # the states after cash, without their variables
    saw_outcomes: bool
    shortable: frozenset[str]  # the assets that may be short after the decision
    allows_debt: bool


def compile_problem(
    problem: Problem, precision: float = BASIS_POINT, measure: type[Measure] = CertaintyEquivalent
) -> Compiled:
    """Compile a problem that is to be solved to a gap of `precision`, with its values stated in a `measure`."""
    model = _compile(ProblemData.of(problem).with_objective(measured_by=measure), precision)
    objective = model.objective.widened(lambda: _final_wealth_range(model)) if problem.edits else model.objective
    if objective is model.objective:
        return model
    return _compile(dataclasses.replace(model.data, objective=objective), precision)


def expanded(model: Compiled) -> Compiled:
    """Return a lattice's model on the tree of all its nodes. The stages stay the same, so checkpoints fit both."""
    tree, row = listed_nodes(model.lattice.expand(), model.periods)
    by_period = zip(model.variants, model.chain.states_by_date(model.periods - 1), strict=True)
    variants = tuple(old if old.are_alike else Variants(old.distinct, old.variant[markov]) for old, markov in by_period)
    data = dataclasses.replace(model.data, problem=dataclasses.replace(model.problem, scenarios=tree))
    return dataclasses.replace(model, data=data, variants=variants, tree=tree, row=row)


def with_same_stages(model: Compiled, problem: Problem) -> Compiled:
    """Return a model's stages under a problem that has other cash flows or another utility."""
    data, dynamics = ProblemData.of(problem), Dynamics(problem, model.dynamics.added)
    return dataclasses.replace(model, data=data, dynamics=dynamics, hints=hints_for(data, dynamics))


def why_unbounded(model: Compiled) -> str:
    """Say which of the edits' variables lack the bounds that would keep the objective finite."""
    for period, stage in enumerate(model.stages):
        if not stage.bounded.all():
            # One unbounded loan or short sale makes all money unbounded, so of money, name what has no limit below.
            is_cause = ~stage.bounded
            is_cause[model.dynamics.funds] &= np.isinf(stage.lower[stage.after[model.dynamics.funds]])
            names = ", ".join(stage.column_names[stage.after[is_cause]][:5]) or "what other_costs brings in"
            return f"the objective is unbounded, as nothing limits {names} in period {period}; give it bounds"
    return "the objective is unbounded; give bounds to the variables that the edits' objective terms reward"


def _compile(data: ProblemData, precision: float) -> Compiled:
    problem, scenarios, variants, built = data.problem, data.problem.scenarios, list[Variants](), list[list[_Built]]()
    chain = Chain(scenarios.probabilities, scenarios.markov) if isinstance(scenarios, Lattice) else None
    short_before = [frozenset(asset for asset, held in zip(problem.assets, data.held, strict=True) if held < 0)]
    for period in range(problem.periods):
        if problem.edits or period in (0, 1, problem.periods - 1):  # without edits, the periods between are all alike
            stages, blocks = _compile_period(data, period, short_before[-1], _outcomes_by_row(problem, chain, period))
        variants.append(stages)
        built.append(blocks)
        short_before.append(frozenset().union(*(block.shortable for block in blocks)))
        _check_same_states(blocks[0].added, built[0][0].added, period)
    if not any(block.allows_debt for blocks in built for block in blocks):
        for limits in (edit for edit in problem.edits if isinstance(edit, Limits)):
            check_long_only(limits, problem.assets, problem.periods)
    dynamics = Dynamics(problem, [blocks[0].added for blocks in built])
    return Compiled(
        data,
        tuple(variants),
        dynamics,
        hints_for(data, dynamics),
        *listed_nodes(scenarios, 1 if chain else problem.periods),
        precision=precision,
        sees_outcomes=any(blocks[0].saw_outcomes for blocks in built),
        short_before=tuple(short_before[:-1]),
    )


def _outcomes_by_row(problem: Problem, chain: Chain | None, period: int) -> Iterator[tuple[int, Outcomes]]:
    """Yield each node of a tree's date, or each Markov state of a lattice, with the outcomes that may follow."""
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
    built, variant_of_row, variant_of_outcomes = list[_Built](), dict[int, int](), dict[bytes, int]()
    for row, outcomes in by_row:
        key = outcomes.probability.tobytes() + outcomes.returns.tobytes()
        if key not in variant_of_outcomes:
            variant_of_outcomes[key] = len(built)
            built.append(_build(data, period, short_before, outcomes))
            if not built[0].saw_outcomes:
                return Variants([built[0].stage], np.zeros(1, int)), built
            if built[-1].added != built[0].added:
                raise InputError(
                    f"the states of period {period} depend on stage.outcomes; carry the same states at every node"
                )
        variant_of_row[row] = variant_of_outcomes[key]
    stages = [block.stage for block in built]
    variant = np.array([variant_of_row.get(row, 0) for row in range(max(variant_of_row) + 1)])
    return Variants(aligned(stages) if len(stages) > 1 else stages, variant), built


def _build(data: ProblemData, period: int, short_before: frozenset[str], outcomes: Outcomes) -> _Built:
    block = pyo.ConcreteModel()
    saw_outcomes = build_stage(block, data, period, short_before, outcomes)
    stage = compile_stage(block)
    if data.problem.edits:
        stage = dataclasses.replace(stage, bounded=bounded_states(stage))
    added = [state.without_variables() for state in block.states[len(data.held) + 1 :]]
    return _Built(stage, added, saw_outcomes, frozenset(shortable(block)), allows_debt(block))


def _check_same_states(added: list[State], todays: list[State], period: int) -> None:
    names, first = [state.name for state in added], [state.name for state in todays]
    if odd := set(names) ^ set(first):
        raise InputError(f"state '{min(odd)}' is not in both period 0 and {period}; carry it in every period")
    if names != first:
        raise InputError(f"period {period} carries its states in another order; keep one order")


def _final_wealth_range(model: Compiled) -> tuple[float, float]:
    """Return limits that no policy's final wealth lies outside, under the stages as edits have left them."""
    returns = [model.problem.scenarios.outcomes(period).returns for period in range(model.periods)]
    after = ranges_after(model.variants, model.dynamics, returns)[-1]
    final = range_on_arrival(after, model.dynamics, returns[-1], model.periods)
    if not np.isfinite(final.total):
        raise Unbounded(why_unbounded(model))
    return float(model.dynamics.total_money(final.lower)), final.total
