"""A solve's policy as a rule for any path: today's decision as it was advised, and later ones by value functions."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...models import Problem
from ...models.tolerances import POLICY_TOLERANCE
from ...scenarios import InputError, Lattice, Tree
from ..adp.tree_passes import TreePasses
from ..convergence.run import Stop
from ..lp.compiled import Compiled
from ..lp.projection import Projection
from ..portfolio.compiling import with_changed_stages
from ..portfolio.deciding import Decider, LatticeDecider, TreeDecider
from ..portfolio.policy import KnownDecisions, Policy, parts_of
from ..runtime.options import Options, target_bp
from ..runtime.ranks import Communicator
from ..runtime.records import take
from ..simulation.plan import linearisation_point
from ..simulation.simulator import Nodes
from ..solving.answer import Answer
from ..solving.identity import first_difference, identify_model, identify_scenarios
from ..solving.methods import side_run
from ..values.cuts import CutFunction
from .course import Course

_OF_THE_GAP = 0.1  # the stage problems along a path may waste this share of the gap that was asked for
_LEARNING_ROUNDS = 40  # for value functions that a solve has not left

_BY_ITS_FUNCTIONS = "Later decisions solve the stage problem against the policy's value functions"
_ON_A_TREE = (
    "The solution is of a tree. Each path is matched to the branch with the nearest returns, and later decisions solve "
    "the stage problem against that node's value functions; the problem is not solved again along the path"
)


@dataclass(frozen=True)
class SolvedPolicy:
    """The rule that follows a solve's advice. Where no decision keeps every limit, it makes its best effort."""

    decider: Decider
    today: np.ndarray  # (1, columns) the advised decision
    how: str  # a sentence on how later decisions are made
    known: Sequence[KnownDecisions] = ()  # by date, decisions that a kept policy repeats at their very own states

    def __call__(self, course: Course, date: int, nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        where = course.where[date]
        if date == 0:
            columns = np.repeat(self.today, len(nodes.row), axis=0)
            is_known = (nodes.row == self.decider.model.row[0]) & (where.shares.max(axis=1) == 1)
        elif date < len(self.known) and self.known[date].columns.size:
            closest, is_known = self.known[date].match(where, nodes.before)
            columns = self.known[date].columns[closest]
        else:
            return self.decider.decide(date, where, nodes.before)
        is_stuck, others = np.zeros(len(nodes.row), bool), ~is_known
        if others.any():
            columns[others], is_stuck[others] = self.decider.decide(date, take(where, others), nodes.before[others])
        return columns, is_stuck


def solved_policy(solved: Answer | Policy, stated: Compiled, options: Options, ranks: Communicator) -> SolvedPolicy:
    """Make the rule of a result or of a kept policy. `stated` is the compiled problem that is being evaluated."""
    years = stated.data.lengths.sum() / stated.problem.periods_a_year
    gap_bp = target_bp(options, years)
    tolerance = max(_OF_THE_GAP * gap_bp / 1e4 / stated.periods, POLICY_TOLERANCE)
    if policy := solved if isinstance(solved, Policy) else solved.policy:
        function, margin, known = parts_of(policy)
        today = known[0].columns if known[0].columns.size else _decision_that_leaves(function.model, known[0].after)
        return SolvedPolicy(LatticeDecider(function, tolerance, margin), today, _BY_ITS_FUNCTIONS, known)

    assert isinstance(solved, Answer)
    model, plan = solved._model, solved._plan  # noqa: SLF001
    is_lattice = isinstance(stated.problem.scenarios, Lattice) and stated.periods > 1
    if is_lattice and not (model.objective.needs_tree or model.integer):
        data = stated.data.with_objective(measured_by=model.objective.measured_by)
        function = _learned(dataclasses.replace(stated, data=data), gap_bp, ranks)
        how = f"{_BY_ITS_FUNCTIONS}, which adp has learned, since the solve's own method left none"
        return SolvedPolicy(LatticeDecider(function, tolerance), plan.decisions[0], how)

    concave = model.linearised(linearisation_point(model, plan))
    continuous = with_changed_stages(concave, lambda stage: {"integer": np.zeros_like(stage.integer)})
    function = _learned(continuous, gap_bp, ranks)
    function.model = concave  # cuts need duals and so take no integers, but decisions do
    return SolvedPolicy(TreeDecider(function, tolerance), plan.decisions[0], _ON_A_TREE)


def _decision_that_leaves(model: Compiled, after: np.ndarray) -> np.ndarray:
    """Work out today's decision, (1, columns), for a policy file that has only the state `after` that decision."""
    today = model.stages[0].repaired(Projection(model, 1).nearest(after)[0], model.dynamics.initial[None])
    return model.hints.without_waste(model.stages[0], today)


def _learned(model: Compiled, gap_bp: float, ranks: Communicator) -> CutFunction:
    """Learn value functions by adp. On a tree, also learn them where fresh paths go: at other nodes' states."""
    method, run = side_run(model, gap_bp, _LEARNING_ROUNDS, ranks)
    method.start(run)
    with contextlib.suppress(Stop):
        method.iterate(run)
    if isinstance(method.passes, TreePasses) and run.bounds.incumbent:
        method.passes.learn_around(run.bounds.incumbent.plan)
    assert isinstance(method.passes.function, CutFunction)
    return method.passes.function


def warnings_about(solved: Compiled, stated: Compiled) -> list[str]:
    """Refuse a policy that cannot follow the paths of the stated problem, and warn if it was solved for another one."""

    def outline(model: Compiled) -> dict[str, object]:
        problem: Problem = model.problem
        markov = getattr(problem.scenarios, "markov", None)
        states = markov and (list(markov.predictors) if markov.predictors else list(markov.names))
        lists = {
            "assets": problem.assets,
            "series": problem.scenarios.series,
            "accounts or carried states": model.dynamics.names,
        }
        return lists | {"periods": model.periods, "Markov states or predictors": states}

    if isinstance(solved.data.scenarios, Tree) and isinstance(stated.data.scenarios, Lattice):
        return []  # the result's lattice was expanded
    own, other = outline(solved), outline(stated)
    if part := next((name for name in own if own[name] != other[name]), None):
        raise InputError(f"the policy was solved with other {part} than this problem has; solve this problem again")
    remarks, identity = [], identify_model(stated)
    if first_difference(identify_scenarios(stated.problem.scenarios), identify_scenarios(solved.problem.scenarios)):
        remarks.append(
            "the policy was solved on other scenarios than this problem gives; the paths are of this problem"
        )
        identity = {
            name: numbers for name, numbers in identity.items() if "rules" not in name or not stated.sees_outcomes
        }
    if part := first_difference(identity, identify_model(solved)):
        remarks.append(
            f"the {part} changed since the policy was solved; it is evaluated with those that it was solved for"
        )
    return remarks
