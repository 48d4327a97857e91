"""Bringing the utility terms that edits add into the objective, whose terms are all linear in the states.

Each added term gets a state of its own, its *argument*, which an equation ties to the term's expression. Terms of
different periods share arguments where they can. A term with the problem's own utility becomes one more term of the
objective, and so keeps the cuts on the certainty equivalent. A term with another utility goes into an `Addend`.
"""

from __future__ import annotations

import functools
import operator
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from ..scenarios import InputError
from .declarations import AddedTerm, kind_of
from .dynamics import Role, State
from .objective import NOTHING, Addend, Objective, UtilityTerm
from .utility import Utility

MAX_ARGUMENTS = 200
_IDLE_AMOUNT = 1.0  # every utility is defined here


class Argument(NamedTuple):
    """One argument, with the utility that is taken of it."""

    utility: Utility | None  # None for the problem's own
    weights: np.ndarray  # by period, as the edits stated them


def arguments_for(objective: Objective, terms: Sequence[Sequence[Sequence[AddedTerm]]]) -> list[Argument]:
    """Choose the arguments for the added `terms`, which are listed by period and then by the period's variant."""
    main_kind = None if objective.terms[0].name == NOTHING else kind_of(objective.utility)
    arguments: dict[Hashable, Argument] = {}
    for period, variants in enumerate(terms):
        utilities = {term.kind: term.utility for variant in variants for term in variant}
        counts = [Counter((term.kind, term.weight) for term in variant) for variant in variants]
        in_any, in_all = (functools.reduce(combine, counts) for combine in (operator.or_, operator.and_))
        taken = Counter[Hashable]()  # how many arguments of each sort this period has used
        for (kind, weight), count in in_any.items():
            for number in range(count):
                # A certainty equivalent needs the same weights at all nodes of a date.
                is_main = kind == main_kind and number < in_all[kind, weight]
                taken[kind, is_main] += 1
                new = Argument(None if is_main else utilities[kind], np.zeros(len(terms)))
                arguments.setdefault((kind, is_main, taken[kind, is_main]), new).weights[period] = weight
        if len(arguments) > MAX_ARGUMENTS:
            place = next(term.place for variant in variants for term in variant)
            raise InputError(
                f"{place}: period {period} has over {MAX_ARGUMENTS} different utility terms; add fewer, and give a "
                "term the same utility and weight at all nodes of a date"
            )
    return sorted(arguments.values(), key=lambda argument: argument.utility is not None)


def with_arguments(objective: Objective, arguments: Sequence[Argument], first_state: int) -> Objective:
    """Return an objective with a term for each argument. The arguments are the states from `first_state` on."""
    terms, others = list(objective.terms), dict[Hashable, tuple[Utility, list[UtilityTerm]]]()
    for number, (utility, weights) in enumerate(arguments):
        term = UtilityTerm(f"term_{number}", weights, np.append(np.zeros(first_state + number), 1), on_arrival=False)
        if utility is None:
            terms.append(term._replace(weights=weights / objective.weight_unit))
        else:
            others.setdefault(kind_of(utility), (utility, []))[1].append(term)
    main = replace(objective, terms=tuple(terms)).with_moderate_weights()
    addends = tuple(Addend(utility, tuple(its_terms), main=main) for utility, its_terms in others.values())
    return replace(main, addends=addends)


def added_terms_of(objective: Objective) -> list[tuple[Objective, UtilityTerm]]:
    """List the terms from `with_arguments` in the order of their arguments, each with its part of the objective."""
    added = [(part, term) for part in objective.parts for term in part.terms if term.is_added]
    return sorted(added, key=lambda pair: len(pair[1].coefficients))


def arguments_in(objective: Objective) -> list[Argument]:
    """Return the arguments that an objective was given. This is the inverse of `with_arguments`."""
    added = added_terms_of(objective)
    return [
        Argument(None if part is objective else part.utility, part.weight_unit * term.weights) for part, term in added
    ]


def refuse_changed_terms(new_terms: Sequence[AddedTerm]) -> None:
    """Refuse terms that an edit did not add when it was first run, since the objective has no argument for them."""
    if new_terms:
        raise InputError(
            f"{new_terms[0].place}: this utility term changes from one run of the edit to the next; an edit is run "
            "several times, so its utilities and weights must depend on the stage alone"
        )


def add_arguments(stage: Any, objective: Objective, declared: Sequence[AddedTerm]) -> list[AddedTerm]:
    """Give a block the objective's arguments, and tie each to one of the terms that edits `declared` on that block.

    Return the declared terms for which the objective has no argument.
    """
    added, waiting = added_terms_of(objective), list(declared)
    if not added:
        return waiting
    stage.term_before, stage.term = pyo.Var(range(len(added))), pyo.Var(range(len(added)))
    stage.term_argument, stage.floor_of_a_utility_term = pyo.Constraint(pyo.Any), pyo.Constraint(pyo.Any)
    absent = 0.0
    for number, (part, term) in enumerate(added):
        argument, weight = stage.term[number], part.weight_unit * term.weights[stage.period]
        stage.states.append(State(term.name, stage.term_before[number], argument, 0.0, Role.ARGUMENT, growth=-1.0))
        key = kind_of(part.utility), weight
        place = next((k for k, other in enumerate(waiting) if (other.kind, other.weight) == key), None)
        if place is not None:
            stage.term_argument[number] = argument == waiting.pop(place).expression
            if np.isfinite(part.utility.floor):
                stage.floor_of_a_utility_term[number] = argument >= part.utility.floor
        else:  # if other nodes of this date have the term, this node gets a constant, which a reward takes back
            stage.term_argument[number] = argument == (_IDLE_AMOUNT if weight else 0)
            absent += weight * float(part.utility(np.float64(_IDLE_AMOUNT)))
    if absent:
        stage.absent_terms = pyo.Objective(expr=absent, sense=pyo.minimize)
    return waiting
