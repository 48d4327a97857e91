"""What a rule did along each path: its payoffs, its decisions in money, and the limits that it broke."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...models.measures import PlainObjective
from ...models.objective import Objective
from ...models.problem import times_of
from ..lp.compiled import Compiled
from ..portfolio.outcome_rules import OutcomeRules
from ..portfolio.steering import LATER_RULES, missed_at, mix_of
from ..runtime.records import groups_of
from ..simulation.simulator import Visits, money_on_arrival
from ..simulation.valuation import outputs_of, rewards, utility_terms
from .course import Course

_MOST_WEIGHTS = 50  # with more assets, a record has no weights, since they would fill the memory
_MIXES_KEPT = 50  # the mixes along so many of the first paths are kept


class PathPayoffs(NamedTuple):
    """Each path's objective is weights @ U(amounts) + its reward."""

    amounts: np.ndarray  # (terms, paths)
    weights: np.ndarray  # (terms,)
    rewards: np.ndarray  # (paths,)

    def value(self, objective: Objective) -> float:
        """Return the mean objective of the paths, in the objective's measure."""
        count = len(self.rewards)
        return objective.value(self.amounts.ravel(), np.repeat(self.weights, count) / count, float(self.rewards.mean()))

    def order(self, objective: Objective) -> float:
        """Return a number that rises with the mean objective, whether or not that has a certainty equivalent."""
        return self.value(
            dataclasses.replace(objective, measured_by=PlainObjective) if self.rewards.any() else objective
        )


def path_payoffs(model: Compiled, visits: list[Visits], course: Course) -> PathPayoffs:
    paths = course.paths
    terms = [term for period, visited in enumerate(visits) for term in utility_terms(model, period, visited, paths)]
    total_rewards = np.sum([rewards(model, period, visited) for period, visited in enumerate(visits)], axis=0)
    return PathPayoffs(
        np.array([term.amounts for term in terms]), np.array([term.weight for term in terms]), total_rewards
    )


def joined_payoffs(parts: Sequence[PathPayoffs]) -> PathPayoffs:
    return PathPayoffs(np.hstack([p.amounts for p in parts]), parts[0].weights, np.hstack([p.rewards for p in parts]))


class Record(NamedTuple):
    """One rule's record of some paths. The tables name each path by its number."""

    payoffs: PathPayoffs
    table: pd.DataFrame  # a row for each path and date
    misses: pd.DataFrame  # a row for each path, period and limit, with the `amount` and whether it `is_broken`
    mixes: np.ndarray  # (mixes, assets) some of the weights after trading

    @classmethod
    def joined(cls, parts: Sequence[Record]) -> Record:
        payoffs, tables, misses, mixes = zip(*parts, strict=True)
        return cls(
            joined_payoffs(payoffs),
            pd.concat(tables, ignore_index=True),
            pd.concat(misses, ignore_index=True),
            np.vstack(mixes),
        )


class Recorder:
    """Turns a rule's visits along a part of a course into a record."""

    def __init__(self, model: Compiled, stated: Compiled, course: Course) -> None:
        """`stated` is the compiled problem with its edits, which a kept policy's `model` lacks."""
        self._model, self._stated, self._returns = model, stated, course.returns
        self._outcome_rules: dict[tuple[int, str | None], OutcomeRules] = {}

    def record(self, visits: list[Visits], course: Course, paths: np.ndarray) -> Record:
        """`paths` are the numbers of the course's paths in the whole sample."""
        model, decisions = self._model, visits[: self._model.problem.periods]
        misses = [pd.DataFrame({"path": paths[:0], "period": 0, "limit": "", "amount": 0.0, "is_broken": True})]
        for period, visited in enumerate(visits):
            for limit, amounts, is_broken in self._misses(period, visited, course.returns[:, period]):
                if (rows := amounts != 0).any():
                    found = {"limit": limit, "amount": model.problem.wealth * amounts[rows], "is_broken": is_broken}
                    misses.append(pd.DataFrame({"path": paths[rows], "period": period} | found))
        mixes = [
            mix_of(stage, visited.decisions[paths < _MIXES_KEPT])
            for stage, visited in zip(model.stages, decisions, strict=False)
        ]
        payoffs = path_payoffs(model, visits, course)
        return Record(payoffs, self._table(visits, course, paths, payoffs), pd.concat(misses), np.vstack(mixes))

    def _misses(self, period: int, visited: Visits, returns: np.ndarray) -> Iterator[tuple[str, np.ndarray, bool]]:
        """Yield each limit that some decisions miss, with the amounts, and whether that counts as breaking it.

        A limit on every outcome is broken only if it fails in the outcome that came. A decision that misses it in some
        outcome of the scenarios has merely failed to assure it.
        """
        missed = missed_at(self._model, period, visited.row, visited.before, visited.decisions)
        in_the_outcome: dict[str, np.ndarray] = {}
        names = self._model.markov_names(period, visited.row)
        for _, members in groups_of(visited.row * self._stated.sees_markov_state):
            key = period, names[members[0]] if self._stated.sees_markov_state else None
            if key not in self._outcome_rules:
                self._outcome_rules[key] = OutcomeRules(
                    self._stated, period, names[members[0]], self._returns[:, period]
                )
            found = self._outcome_rules[key].missed(
                self._model.stages[period], visited.decisions[members], returns[members]
            )
            for limit, amounts in found.items():
                in_the_outcome.setdefault(limit, np.zeros(len(returns)))[members] = amounts
        yield from ((limit, amounts, True) for limit, amounts in in_the_outcome.items())
        yield from ((limit, amounts, limit not in in_the_outcome) for limit, amounts in missed.items())
        yield LATER_RULES, np.where(visited.broken & (sum(missed.values()) == 0), np.nan, 0), False

    def _table(self, visits: list[Visits], course: Course, paths: np.ndarray, payoffs: PathPayoffs) -> pd.DataFrame:
        """Tabulate the wealth at each date and each decision, in money. The last date has the path's objective."""
        model = self._model
        problem, dynamics, objective = model.problem, model.dynamics, model.objective
        columns: dict[str, np.ndarray] = {}

        def put(name: str, date: int, values: np.ndarray) -> None:
            if name not in columns:
                columns[name] = np.full((len(paths), problem.periods + 1), np.nan)
            columns[name][:, date] = values

        for date, visited in enumerate(visits[: problem.periods]):
            put("wealth", date, problem.wealth * dynamics.total_money(visited.before))
            if objective.spends:
                put("spending", date, problem.wealth * dynamics.total_consumed(visited.after))
            if len(problem.assets) <= _MOST_WEIGHTS:
                mix = mix_of(model.stages[date], visited.decisions)
                for name, weights in zip([*problem.assets, "cash"], [*mix.T, 1 - mix.sum(axis=1)], strict=True):
                    put(f"weight {name}", date, weights.round(9) + 0.0)
            for name, values in zip(
                dynamics.names[dynamics.carried], visited.after[:, dynamics.carried].T, strict=True
            ):
                put(f"state {name}", date, values)
        last, horizon = visits[problem.periods - 1], problem.periods
        put(
            "wealth",
            horizon,
            problem.wealth * money_on_arrival(model, horizon, last, course.paths(model, horizon, last)),
        )
        for date, visited in enumerate(visits):
            for name, values in outputs_of(model, date, visited).items():
                put(f"output {name}", date, values)
        columns |= {f"predictor {name}": values[:, : horizon + 1] for name, values in course.predictors.items()}
        with np.errstate(all="ignore"):
            utility = np.where(payoffs.amounts < model.curve.floor, -np.inf, objective.utility(payoffs.amounts))
        put("objective", horizon, objective.weight_unit * payoffs.weights @ utility + payoffs.rewards)
        keys = {"path": paths.repeat(horizon + 1), "period": np.tile(np.arange(horizon + 1), len(paths))}
        keys["time"] = np.tile(times_of(problem), len(paths))
        return pd.DataFrame(keys | {name: values.ravel() for name, values in columns.items()})
