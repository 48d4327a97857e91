"""Finding the problem that a checkpoint was made with.

That is usually the problem as it is stated. But where the way of drawing scenarios has changed since, the same request
now gives other scenarios, for which the checkpoint's cuts and bound do not hold. The run then goes on with the
checkpoint's own scenarios. A checkpoint holds them from format 4 on, and for earlier ones they are redrawn.
"""

import dataclasses
import json
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...models import Problem
from ...scenarios import InputError, InputWarning, Lattice, Tree
from ...scenarios.errors import warn
from ...scenarios.origin import origin_of
from ...scenarios.periods import PERIODS_A_YEAR
from ..convergence.checkpoint import Checkpoint
from ..runtime.ranks import Communicator
from ..runtime.storage import Arrays, part, read_archive, refusing_damage, under
from ..runtime.stored_scenarios import scenario_arrays, scenario_names, scenarios_from
from .identity import first_difference, identify_scenarios, sketch
from .methods import MAX_EXPANDED

Prepared = TypeVar("Prepared")


class OtherProblem(InputError):
    """A checkpoint does not fit the problem that it is to be resumed with."""


class Start(NamedTuple, Generic[Prepared]):
    """What a run starts from."""

    problem: Problem  # as stated, or else as the checkpoint has it
    prepared: Prepared  # what the caller has made of that problem
    identity: Arrays
    checkpoint: Checkpoint


def load_checkpoint(path: Path | None, resume: bool, ranks: Communicator) -> Arrays:
    """Read the checkpoint to resume, if there is one. Rank 0 reads for all, since they may not share a disk."""
    loaded = ranks.on_first(lambda: read_archive(path, "checkpoint") if resume and path and path.exists() else {})
    if resume and not loaded:
        warn(f"there is no checkpoint at {path}, so the run starts from the beginning")
    return loaded


def start_of(
    stated: Problem, path: Path | None, loaded: Arrays, prepare: Callable[[Problem], tuple[Prepared, Arrays]]
) -> Start[Prepared]:
    """Choose the problem to go on with. `prepare` compiles a problem, and identifies all of it but the scenarios."""
    stored, change = part("problem", loaded), None
    for problem in _candidates(stated, stored, path):
        if stored and not _has_same_scenarios(problem.scenarios, stored):
            continue
        prepared, identity = prepare(problem)
        if stored and (difference := first_difference(identity, stored)):
            change = change or difference
            continue
        identity = identify_scenarios(problem.scenarios) | identity
        described = identity | _recipes(stated) | _as_arrays(problem.scenarios) if path else {}
        return Start(problem, prepared, identity, Checkpoint(path, described, loaded))
    change = change or first_difference(identify_scenarios(stated.scenarios), stored)
    raise OtherProblem(f"{path} is of another problem: the {change} changed; restore it, or do not resume")


def _has_same_scenarios(scenarios: Tree | Lattice, stored: Arrays) -> bool:
    """Say whether a checkpoint has these scenarios.

    Format 1 knew a lattice by its tree, if ef or ph had expanded it.
    """
    if not first_difference(identify_scenarios(scenarios), stored):
        return True
    may_be_expanded = isinstance(scenarios, Lattice) and scenarios.count <= MAX_EXPANDED and "held/names" not in stored
    return may_be_expanded and not first_difference(identify_scenarios(scenarios.expand()), stored)


def _recipes(problem: Problem) -> Arrays:
    """Sketch what the user asked for: in the problem file, and of the model of returns."""
    origins = {"recipe in the file": origin_of(problem), "recipe of the scenarios": origin_of(problem.scenarios)}
    return {name: sketch(origin.recipe) for name, origin in origins.items() if origin is not None}


def _as_arrays(scenarios: Tree | Lattice) -> Arrays:
    return under("held", scenario_arrays(scenarios) | {"names": np.array(json.dumps(scenario_names(scenarios)))})


def _candidates(stated: Problem, stored: Arrays, path: Path | None) -> Iterator[Problem]:
    """Yield the stated problem, and then each problem that another release may have made of the same request."""
    yield stated
    others = _other_versions(stated, stored, path)
    while True:
        with warnings.catch_warnings(action="ignore", category=InputWarning):  # the stated problem has given them
            problem = next(others, None)
        if problem is None:
            return
        yield problem


def _other_versions(stated: Problem, stored: Arrays, path: Path | None) -> Iterator[Problem]:
    """Yield the problem on the scenarios that the checkpoint holds, and then as earlier releases would have made it."""
    if any(not first_difference({name: recipe}, stored) for name, recipe in _recipes(stated).items()):
        with refusing_damage(path, "checkpoint"):
            held = scenarios_from(json.loads(str(stored["held/names"])), part("held", stored))
        if held.assets == stated.assets:
            context = {
                name: getattr(stated.scenarios, name) for name in ("history", "period", "days_a_year", "lengths")
            }
            yield dataclasses.replace(stated, scenarios=dataclasses.replace(held, **context))
    for reading in _readings(stated):
        yield from [reading] if reading is not stated else []
        if origin := origin_of(reading.scenarios):
            yield from (dataclasses.replace(reading, scenarios=scenarios) for scenarios in origin.earlier())


def _readings(stated: Problem) -> Iterator[Problem]:
    """Yield the problem, and then the problems that earlier releases read from the same files or dates."""
    yield stated
    if origin := origin_of(stated):
        yield from origin.earlier()
    elif stated.days_a_year:  # release 1 gave every year 252 days
        yield dataclasses.replace(stated, days_a_year=PERIODS_A_YEAR["day"])
