"""Compiling the decisions of one date: once, or for each Markov state and each set of outcomes that an edit reads."""

import dataclasses
import math
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ...models.data import ProblemData
from ...models.dynamics import State
from ...models.edits import TracedBlock
from ...models.stage import Built, Situation, allows_debt, build_stage, shortable
from ...scenarios import InputError
from ...scenarios.tree import Outcomes
from ..lp.compiler import compile_stages
from ..lp.ranges import bounded_states
from ..lp.stage import Stage
from ..lp.variants import Variants, aligned

_WORTH_BUILDING_TOGETHER = 12  # nodes; of those, two are also built by themselves as a check
_ENTRIES_AT_ONCE = 5_000_000  # rows × columns × nodes, since the compiler's matrices are dense


class Node(NamedTuple):
    """What an edit can see of a node."""

    row: int
    markov_state: str | None
    outcomes: Outcomes


class Block(NamedTuple):
    """The compiled decisions of some nodes, with what their Pyomo block has shown."""

    stages: list[Stage]  # by node
    states: list[State]  # without their variables
    built: Built
    saw_markov_state: bool
    shortable: frozenset[str]  # the assets that may be short after the decision
    allows_debt: bool


Build = Callable[[Sequence[Node]], Block]


def compile_date(
    data: ProblemData, nodes: Iterator[Node], situation: Callable[[Outcomes], Situation]
) -> tuple[Variants, list[Block]]:
    """Return the stage of each node of a date, and the blocks from which those stages were compiled."""
    build, first = partial(_build, data, situation), next(nodes)
    blocks, variant = [build([first])], np.zeros(1, int)
    stages = blocks[0].stages
    if blocks[0].built.saw_outcomes or (first.markov_state and blocks[0].saw_markov_state):
        distinct, variant = _distinct([first, *nodes])
        by_row = {first.row: stages[0]}
        for alike in _alike(distinct[1:], at_once=_ENTRIES_AT_ONCE // math.prod(stages[0].matrix.shape)):
            built = _built_together(build, alike) or [build([node]) for node in alike]
            by_row |= zip((node.row for node in alike), (s for block in built for s in block.stages), strict=True)
            blocks += built
        if any(block.states != blocks[0].states for block in blocks):
            raise InputError(
                f"the states of period {situation(first.outcomes).period} depend on stage.outcomes or "
                "stage.markov_state; carry the same states, with the same growth and flow, at every node; a series may "
                "differ by node"
            )
        stages = aligned([by_row[node.row] for node in distinct])
    if data.has_edits:
        bounded = bounded_states(Variants(stages, variant))
        stages = [dataclasses.replace(stage, bounded=bounded) for stage in stages]
    return Variants(stages, variant), blocks


def _distinct(nodes: list[Node]) -> tuple[list[Node], np.ndarray]:
    """Return the nodes that an edit could tell from all earlier ones, and each row's place among those nodes."""
    distinct, places = list[Node](), dict[tuple[str | None, bytes], int]()
    variant = np.zeros(max(node.row for node in nodes) + 1, int)
    for node in nodes:
        key = node.markov_state, node.outcomes.probability.tobytes() + node.outcomes.returns.tobytes()
        if key not in places:
            places[key] = len(distinct)
            distinct.append(node)
        variant[node.row] = places[key]
    return distinct, variant


def _alike(nodes: list[Node], at_once: int) -> Iterator[list[Node]]:
    """Yield groups of at most so many nodes, which have the same Markov state and the same number of outcomes."""
    groups, at_once = defaultdict(list), max(at_once, 1)
    for node in nodes:
        groups[node.markov_state, len(node.outcomes.probability)].append(node)
    for group in groups.values():
        yield from (group[start : start + at_once] for start in range(0, len(group), at_once))


def _built_together(build: Build, nodes: list[Node]) -> list[Block]:
    """Build one block for all of some nodes, or return no block if their edits must run on plain numbers."""
    if len(nodes) < _WORTH_BUILDING_TOGETHER:
        return []
    try:
        with warnings.catch_warnings(action="ignore"):
            together = build(nodes)
    except Exception:  # a true fault of the edit comes up again, and is reported, when the nodes are built one by one
        return []
    # An edit could catch the error of a comparison, or look at a number's type, and so state other rules.
    for place in (0, -1):
        alone = build([nodes[place]])
        if not _are_the_same(alone.stages[0], together.stages[place]) or alone[1:] != together[1:]:
            return []
    return [together]


def _are_the_same(one: Stage, other: Stage) -> bool:
    def arrays(stage: Stage) -> list[np.ndarray]:
        fields = (getattr(stage, field.name) for field in dataclasses.fields(stage))
        return [stage.matrix.toarray(), *(field for field in fields if isinstance(field, np.ndarray))]

    def are_close(a: np.ndarray, b: np.ndarray) -> bool:
        return a.shape == b.shape and (np.allclose(a, b, 1e-13, 0) if a.dtype == float else np.array_equal(a, b))

    return all(map(are_close, arrays(one), arrays(other)))


def _build(data: ProblemData, situation: Callable[[Outcomes], Situation], nodes: Sequence[Node]) -> Block:
    block = TracedBlock(nodes[0].markov_state)
    where = situation(Outcomes(*map(np.array, zip(*(node.outcomes for node in nodes), strict=True))))
    built = build_stage(block, data, where)
    stages = compile_stages(block, built.outputs, len(nodes))
    states, trades = [state.without_variables() for state in block.states], where.period < data.problem.periods
    # Expressions would keep the whole block alive.
    outputs = {name: output._replace(expression=None, per=None) for name, output in built.outputs.items()}
    built = Built(built.saw_outcomes, outputs, [term._replace(expression=None) for term in built.new_terms])
    may_be_short = frozenset(shortable(block) if trades else ())
    return Block(stages, states, built, block.saw_markov_state, may_be_short, trades and allows_debt(block))
