"""An evaluation from start to end: the solved policy and its rivals along the same paths, shared among the ranks."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.tolerances import ZERO
from ...scenarios import InputError
from ...scenarios.errors import is_formula, nearest, never_a_formula
from ...scenarios.grid import Grid
from ...scenarios.origin import origin_of
from ..lp.compiled import Compiled
from ..lp.program import Unbounded
from ..portfolio.compiling import compile_problem
from ..portfolio.policy import Policy
from ..portfolio.steering import mix_of
from ..runtime.errors import describe
from ..runtime.options import Options
from ..runtime.ranks import Communicator, launched_ranks
from ..runtime.signals import Abandoned, catching_signals, searching
from ..solving.answer import Answer
from ..solving.identity import require_same_on_all_ranks, sketch
from ..solving.job import one_thread
from ..studies.sweep import solve_cases, table_of
from .best_mix import best_fixed_mix
from .course import Course, Rule, follow
from .records import Record, Recorder
from .rivals import Chooser, Rival, always, myopic, users_chooser, usual_order
from .scores import SOLVED, breaks, scores
from .solved import SolvedPolicy, solved_policy, warnings_about
from .sources import Sample

NEVER_TRADING, TODAYS_MIX, BEST_MIX, MYOPIC, FIXED_WITHDRAWAL, USUAL_ORDER = RIVALS = (
    "never trading",
    "today's mix",
    "best fixed mix",
    "myopic",
    "fixed withdrawal",
    "usual order",
)
MOST_SEEDS = 100
_NUMBERS_AT_ONCE = 10_000_000  # in the decisions of the paths that a rank follows together
_OFF_THE_GRID = 0.05  # a warning is given if more than this share of a predictor's values lie beyond the grid

Progress = Callable[[int, int], None]  # is given the steps that are done, and the steps in all


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Findings:
    """The data of an evaluation. The public `Evaluation` describes each field, and adds the files and pictures."""

    table: pd.DataFrame
    breaks: pd.DataFrame
    paths: pd.DataFrame
    mixes: pd.DataFrame
    seeds: pd.DataFrame | None
    source: str
    how: str
    warnings: tuple[str, ...]
    problem: Problem
    options: Options


def check_names(rivals: Sequence[str], rules: Mapping[str, Callable], seeds: int) -> None:
    """Refuse unknown rivals, unusable rules of the user's, and a wrong number of seeds, before anything is solved."""
    for name in [rivals] if isinstance(rivals, str) else rivals:
        if name not in RIVALS or isinstance(rivals, str):
            raise InputError(f"rivals must be a list of names, and '{name}' is none; {nearest(str(name), RIVALS)}")
    if not isinstance(rules, Mapping) or not all(map(callable, rules.values())):
        raise InputError(
            'rules must be functions by name, such as {"60/40": lambda now: {"stocks": 0.6, "bonds": 0.4}}'
        )
    for name in rules:
        if not isinstance(name, str) or not name.strip() or is_formula(name) or name in (SOLVED, *rivals):
            raise InputError(f"a rule is named {name!r:.40}; give it a name in plain text that no other rule has")
    if seeds and not (isinstance(seeds, int | np.integer) and 2 <= seeds <= MOST_SEEDS):
        raise InputError(f"seeds is {seeds}; give a whole number from 2 to {MOST_SEEDS}")


def run_study(
    problem: Problem,
    options: Options,
    solved: Answer | Policy,
    sample: Sample,
    rivals: Sequence[str],
    rules: Mapping[str, Callable],
    seeds: int,
    progress: Progress | None,
) -> Findings:
    """Evaluate a result or a kept policy. All ranks call this together. The public `evaluate` has the details."""
    ranks = launched_ranks()
    with ranks.together(describe), catching_signals() as interruption, one_thread(), searching():
        require_same_on_all_ranks(ranks, {"paths": sketch(sample.paths.returns)})
        stated = ranks.on_each(lambda: compile_problem(problem))
        policy = solved_policy(solved, stated, options, ranks)
        warnings = [*warnings_about(policy.decider.model, stated), *sample.caveats]
        study = _Study(policy, stated, sample, ranks, len(rivals) + len(rules) + 1, progress)
        study.follow(SOLVED, policy)
        for name in rivals:
            warnings += study.follow_rival(name, options.seed)
        for name, function in rules.items():
            study.follow(name, Rival(policy.decider, users_chooser(policy.decider.model, name, function)))
        by_seed = _todays_decisions(problem, options, seeds) if seeds else None
        if any(ranks.gather(lambda: interruption.since is not None)):
            raise Abandoned
    if seeds and not getattr(origin_of(problem.scenarios), "reseeded", None):
        warnings.append("the scenarios take no seed, so the seeds change only the solver's own paths")
    objective = policy.decider.model.objective
    if isinstance(solved, Policy):  # a file does not say in what its values were stated
        objective = dataclasses.replace(objective, measured_by=stated.objective.measured_by)
    return Findings(
        table=scores(objective, study.records, sample.independent),
        breaks=breaks(study.records),
        paths=study.path_table(),
        mixes=pd.DataFrame.from_dict(study.mixes, orient="index", columns=[*problem.assets, "cash"]).rename_axis(
            "rule"
        ),
        seeds=by_seed,
        source=sample.description,
        how=policy.how,
        warnings=(*warnings, *study.caveats()),
        problem=problem,
        options=options,
    )


class _Study:
    """The records of the rules that have been followed so far.

    Attributes:
        records: By the name of each rule.
        mixes: The weights of the assets and of cash, by the name of each rule that holds them fixed.
    """

    def __init__(
        self,
        policy: SolvedPolicy,
        stated: Compiled,
        sample: Sample,
        ranks: Communicator,
        rules: int,
        progress: Progress | None,
    ) -> None:
        self._policy, self._model, self._stated = policy, policy.decider.model, stated
        self._sample, self._ranks = sample, ranks
        self._course = course = ranks.on_each(lambda: Course.of(self._model, sample.paths))
        # Values are those of the exact objective, even where decisions need a linearised one.
        self._exact = (
            self._model if self._model.objective.concave else dataclasses.replace(self._model, data=stated.data)
        )
        self._recorder = Recorder(self._exact, stated, course)
        local = np.array_split(np.arange(len(course.returns)), ranks.size)[ranks.rank]
        numbers = len(local) * sum(len(stage.lower) for stage in self._model.stages)
        self._parts = (
            np.array_split(local, min(math.ceil(numbers / _NUMBERS_AT_ONCE), len(local))) if len(local) else []
        )
        self._progress, self._steps = progress if ranks.rank == 0 else None, len(self._parts) * self._model.periods
        self._done, self._total = 0, rules * self._steps
        self.records: dict[str, Record] = {}
        self.mixes: dict[str, np.ndarray] = {}

    def follow(self, name: str, rule: Rule) -> None:
        def record(paths: np.ndarray) -> Record:
            course = self._course.part(paths)
            return self._recorder.record(follow(self._model, rule, course, self._advance), course, paths)

        by_rank = self._ranks.gather(lambda: list(map(record, self._parts)))
        self.records[name] = Record.joined([part for parts in by_rank for part in parts])

    def follow_rival(self, name: str, seed: int) -> list[str]:
        """Follow one of the built-in rivals if it applies to the problem, and return any warning."""
        done = self._done
        try:
            if name == USUAL_ORDER:
                if self._model.problem.accounts:
                    self.follow(name, usual_order(self._policy.decider))
            elif (choose := self._chooser(name, seed)) is not None:
                self.follow(name, Rival(self._policy.decider, choose))
        except Unbounded:
            return [f"the rule '{name}' is left out, since the edits leave its problem unbounded"]
        finally:
            self._advance(done + self._steps - self._done)
        return []

    def _chooser(self, name: str, seed: int) -> Chooser | None:
        model, (decider, today) = self._model, (self._policy.decider, self._policy.today)
        if name == NEVER_TRADING:
            return always(math.nan)
        if name == MYOPIC:
            return myopic(decider)
        if name == FIXED_WITHDRAWAL and not model.objective.spends:
            return None
        mix = np.nan_to_num(mix_of(model.stages[0], today)[0])
        if name == BEST_MIX:
            mix = best_fixed_mix(self._exact, decider, self.records[SOLVED].mixes, seed, self._ranks)
        self.mixes[name] = np.append(mix, 1 - mix.sum()).round(9) + 0.0
        spending = float(model.dynamics.total_consumed(today[0, model.stages[0].after]))
        return always(mix, spending if name == FIXED_WITHDRAWAL else math.nan)

    def _advance(self, steps: int = 1) -> None:
        self._done += steps
        if self._progress and steps:
            self._progress(self._done, self._total)

    def path_table(self) -> pd.DataFrame:
        """Return every rule's record of every path, with the names of the limits that it broke in each period."""
        tables, labels = {}, self._sample.labels.map(never_a_formula)
        for name, record in self.records.items():
            broken = np.full(len(record.table), "", object)
            for limit, misses in record.misses[record.misses["is_broken"]].groupby("limit"):
                rows = misses["path"] * (self._model.problem.periods + 1) + misses["period"]
                broken[rows] = [
                    f"{earlier}; {limit}" if earlier else never_a_formula(limit) for earlier in broken[rows]
                ]
            table = record.table.assign(path=labels[record.table["path"]], broken=broken)
            tables[name] = table.set_index(["path", "period"])
        return pd.concat(tables, names=["rule"])

    def caveats(self) -> list[str]:
        """Return the reasons, beside the paths' own, why the figures may mislead."""
        remarks, grid = list[str](), Grid.of(getattr(self._model.data.scenarios, "markov", None))
        if grid and self._course.predictors:
            values = np.column_stack([by_path[:, :-1].ravel() for by_path in self._course.predictors.values()])
            remarks += filter(None, [grid.warning_about(values, _OFF_THE_GRID)])
        if self._stated.sees_outcomes and self._stated.largest_reward() > ZERO:
            remarks.append(
                "any objective term that an edit takes over stage.outcomes counts at its mean over the scenarios' "
                "outcomes, and not in the outcome that came; state it on the next stage, or at the horizon, to judge it"
            )
        return remarks


def _todays_decisions(problem: Problem, options: Options, seeds: int) -> pd.DataFrame:
    """Solve the problem with so many consecutive seeds, and return a sweep's table with a row for each seed."""
    reseeded = getattr(origin_of(problem.scenarios), "reseeded", None)

    def make(offset: int) -> tuple[Problem, Options]:
        other = dataclasses.replace(problem, scenarios=reseeded(offset)) if reseeded else problem
        return other, dataclasses.replace(options, seed=options.seed + offset)

    cases = solve_cases(make, range(seeds), lambda offset, case: None)
    return table_of(cases, pd.RangeIndex(options.seed, options.seed + seeds, name="seed"))
