"""This module compiles a problem to one stage for each period, or to more where edits look at the node."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ...models import Limits, LinearUtility, Problem
from ...models.added_terms import arguments_for, refuse_changed_terms, with_arguments
from ...models.data import ProblemData
from ...models.declarations import Output
from ...models.dynamics import Dynamics, State
from ...models.limits import check_long_only
from ...models.measures import Measure, PlainObjective
from ...models.problem import money_by_account
from ...models.stage import Situation
from ...models.tolerances import BASIS_POINT
from ...scenarios import InputError, Lattice
from ...scenarios.chain import Chain
from ...scenarios.lattice import chain_of
from ...scenarios.tree import Outcomes, outcomes_below
from ..lp.compiled import Compiled, listed_nodes
from ..lp.program import Unbounded
from ..lp.ranges import range_on_arrival, ranges_after
from ..lp.stage import Stage
from ..lp.variants import Variants
from .hints import hints_for
from .node_stages import Block, Node, compile_date


def compile_problem(problem: Problem, precision: float = BASIS_POINT, measure: type[Measure] | None = None) -> Compiled:
    """Compile a problem that is to be solved to a gap of `precision`. A `measure` replaces the objective's own.

    Edits may change the objective, by adding utility terms or by widening the range of wealth. Every stage depends on
    the objective, so all are then compiled again.
    """
    data = ProblemData.of(problem)
    model, blocks = _compile(data.with_objective(measured_by=measure) if measure else data, precision)
    objective, terms = model.objective, [[block.built.new_terms for block in variants] for variants in blocks]
    if data.has_edits:
        objective = objective.widened(lambda: _final_wealth_range(model))
    if arguments := arguments_for(objective, terms):
        objective = with_arguments(objective, arguments, len(model.dynamics.initial))
    if isinstance(problem.utility, LinearUtility) and (arguments or model.has_rewards):
        objective = dataclasses.replace(objective, measured_by=PlainObjective)  # the sum is money, and may well be 0
    if objective is model.objective:
        return model
    model, blocks = _compile(dataclasses.replace(data, objective=objective), precision)
    refuse_changed_terms([term for variants in blocks for block in variants for term in block.built.new_terms])
    return model


def expanded(model: Compiled) -> Compiled:
    """Return a lattice's model on the tree of all its nodes. The stages stay the same, so checkpoints fit both."""
    tree, row = listed_nodes(model.lattice.expand(), model.periods)
    by_date = model.chain.states_by_date(model.periods - 1)
    by_period = zip(model.variants, by_date, strict=True)
    variants = tuple(old if old.are_alike else Variants(old.distinct, old.variant[markov]) for old, markov in by_period)
    stated = model.problem.scenarios.expand() if model.problem.horizon_edits else tree
    data = dataclasses.replace(model.data, problem=dataclasses.replace(model.problem, scenarios=stated))
    names = [model.chain.names[state] or None for state in np.concatenate(by_date)]
    return dataclasses.replace(model, data=data, variants=variants, tree=tree, row=row, markov_states=names)


def with_same_stages(model: Compiled, problem: Problem) -> Compiled:
    """Return a model's stages under a problem that has other cash flows or another utility."""
    data, dynamics = ProblemData.of(problem), Dynamics(problem, model.dynamics.added)
    return dataclasses.replace(model, data=data, dynamics=dynamics, hints=hints_for(data, dynamics))


def with_changed_stages(model: Compiled, changes: Callable[[Stage], dict[str, Any]]) -> Compiled:
    """Return a model in which each stage has the fields that `changes` gives for it."""
    changed = {stage: dataclasses.replace(stage, **changes(stage)) for stage in set(model.all_stages())}
    variants = (Variants([changed[stage] for stage in old.distinct], old.variant) for old in model.variants)
    return dataclasses.replace(model, variants=tuple(variants))


def why_unbounded(model: Compiled) -> str:
    """Say which of the edits' variables lack the bounds that would keep the objective finite."""
    for period, stage in enumerate(model.stages):
        if not stage.bounded.all():
            # One unbounded loan or short sale makes all money unbounded, so of money, name what has no limit below.
            is_cause = ~stage.bounded
            is_cause[model.dynamics.funds] &= np.isinf(stage.lower[stage.after[model.dynamics.funds]])
            is_cause[model.dynamics.arguments] = False
            names = ", ".join(stage.column_names[stage.after[is_cause]][:5]) or "what other_costs brings in"
            return f"the objective is unbounded, as nothing limits {names} in period {period}; give it bounds"
    return "the objective is unbounded; give bounds to the variables that the edits' objective terms reward"


def _compile(data: ProblemData, precision: float) -> tuple[Compiled, list[list[Block]]]:
    """Return the compiled problem, and by period the blocks of its variants."""
    problem, scenarios, variants, blocks = data.problem, data.scenarios, list[Variants](), list[list[Block]]()
    chain = chain_of(scenarios) if isinstance(scenarios, Lattice) else None
    taxable = money_by_account(problem)[0, :-1]
    short_before = [frozenset(asset for asset, held in zip(problem.assets, taxable, strict=True) if held < 0)]
    for period in range(scenarios.periods):
        # Without edits, the periods between the second and the last are all alike, unless their lengths differ.
        if data.has_edits or period in (0, 1, problem.periods - 1) or np.ptp(data.lengths):
            arriving = blocks[-1][0].states if blocks else []
            situation = partial(Situation, period, short_before=short_before[-1], arriving=arriving)
            stages, of_period = compile_date(data, _nodes_of(data, chain, period), situation)
        variants.append(stages)
        blocks.append(of_period)
        short_before.append(frozenset().union(*(block.shortable for block in of_period)))
        _check_same_states(of_period[0].states, blocks[0][0].states, period)

    everywhere = [block for of_period in blocks for block in of_period]
    if not any(block.allows_debt for block in everywhere):
        for limits in (edit for edit in problem.edits if isinstance(edit, Limits)):
            check_long_only(limits, problem.assets, problem.periods)
    dynamics = Dynamics(problem, [of_period[0].states[len(data.held) + 1 :] for of_period in blocks])
    tree, row = listed_nodes(scenarios, 1 if chain else scenarios.periods)
    model = Compiled(
        data,
        tuple(variants),
        dynamics,
        hints_for(data, dynamics),
        tree,
        row,
        precision=precision,
        sees_outcomes=any(block.built.saw_outcomes for block in everywhere),
        sees_markov_state=bool(chain and chain.count > 1) and any(block.saw_markov_state for block in everywhere),
        outputs=_outputs(blocks, problem.periods),
        short_before=tuple(short_before[:-1]),
        markov_states=[chain.names[state] or None for state in row] if chain else [None] * len(row),
    )
    return model, blocks


def _nodes_of(data: ProblemData, chain: Chain | None, period: int) -> Iterator[Node]:
    """Yield each node of a tree's date, or a node for each Markov state of a lattice's date."""
    if chain is not None:
        for state, (probability, returns) in zip(chain.states(period), data.scenarios.branchings(period), strict=True):
            yield Node(state, chain.names[state] or None, Outcomes(probability[0], returns[0]))
    else:
        tree = data.scenarios.expand()
        yield from (Node(row, None, outcomes_below(tree, node)) for row, node in enumerate(tree.level(period)))


def _check_same_states(states: list[State], todays: list[State], period: int) -> None:
    names, first = [state.name for state in states], [state.name for state in todays]
    if odd := set(names) ^ set(first):
        raise InputError(f"state '{min(odd)}' is not in both period 0 and {period}; carry it in every period")
    if names != first:
        raise InputError(f"period {period} carries its states in another order; keep one order")


def _outputs(blocks: list[list[Block]], decisions: int) -> dict[str, bool]:
    """Return the outputs' names, each with whether it is money. Refuse an output that some decisions lack.

    The first so many periods are `decisions`. The horizon may have outputs of its own, and may lack the others.
    """
    first: dict[str, Output] = {}
    for periods in (range(decisions), range(decisions, len(blocks))):
        declared = [(period, block.built.outputs) for period in periods for block in blocks[period]]
        for name, output in {name: output for _, outputs in declared for name, output in outputs.items()}.items():
            for period, outputs in declared:
                if name not in outputs:
                    where = f"in period {period}" if period < decisions else "at the horizon"
                    cure = "report it at every node, with 0 where it does not apply"
                    raise InputError(f"{output.place}: the output '{name}' is missing {where}; {cure}")
                if outputs[name].is_money != first.setdefault(name, output).is_money:
                    raise InputError(f"{outputs[name].place}: the output '{name}' is money only at times; choose one")
    return {name: output.is_money for name, output in first.items()}


def _final_wealth_range(model: Compiled) -> tuple[float, float]:
    """Return limits that no policy's final wealth lies outside, under the stages as edits have left them."""
    returns = [model.data.scenarios.outcomes(period).returns for period in range(model.periods)]
    after = ranges_after(model.variants, model.dynamics, returns)[-1]
    final = range_on_arrival(after, model.dynamics, returns[-1], model.periods)
    if not np.isfinite(final.total):
        raise Unbounded(why_unbounded(model))
    return float(model.dynamics.total_money(final.lower)), final.total
