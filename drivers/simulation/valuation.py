"""What a simulated policy is worth under the exact utility, and how sure a sampled estimate is."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...models.tolerances import RULE_TOLERANCE, TINY
from ..lp.compiled import Compiled
from ..lp.stage import Stage
from .paths import all_outcomes
from .simulator import Paths, Visits, amounts_on_arrival

_CONFIDENCE = 0.95


class Payoffs(NamedTuple):
    """All that a policy's objective is made of: Σ weights × U(amounts) + reward. `Objective.value` takes these."""

    amounts: np.ndarray
    weights: np.ndarray
    reward: float


def payoffs(model: Compiled, visits: Sequence[Visits], paths: Paths = all_outcomes) -> Payoffs:
    """List the amount and the weight of every utility term along a policy's visits, and sum the expected rewards.

    `paths` says which outcomes follow each date's visits. It must give the same answer whenever it is asked.
    """
    terms = [term for period, visited in enumerate(visits) for term in utility_terms(model, period, visited, paths)]
    amounts = np.concatenate([term.amounts for term in terms])
    weights = np.concatenate([term.weight * term.probability for term in terms])
    reward = sum(visited.weight @ rewards(model, period, visited) for period, visited in enumerate(visits))
    return Payoffs(amounts[weights > 0], weights[weights > 0], float(reward))


class TermAtNodes(NamedTuple):
    """One period's utility term at some nodes."""

    weight: float
    amounts: np.ndarray  # (nodes,)
    probability: np.ndarray  # (nodes,)


def utility_terms(model: Compiled, period: int, visited: Visits, paths: Paths) -> Iterator[TermAtNodes]:
    """Yield each of a period's utility terms: at some visits, or on arrival at the nodes that follow those."""
    for term in model.objective.terms_of(period):
        slopes = term.slopes(len(model.dynamics.initial))
        if term.on_arrival:
            branching = paths(model, period + 1, visited)
            arriving = amounts_on_arrival(model, period + 1, visited, branching, slopes)
            amounts = model.objective.exact_amounts(
                arriving, (visited.before @ slopes)[branching.parent], branching.outcome
            )
            yield TermAtNodes(term.weights[period], amounts, branching.weight)
        else:
            yield TermAtNodes(term.weights[period], visited.after @ slopes, visited.weight)


def rewards(model: Compiled, period: int, visited: Visits) -> np.ndarray:
    """Return what each of some visits adds to the objective beside its utility terms: linear terms, and addends."""
    total = np.zeros(len(visited.weight))
    if model.has_rewards and visited.decisions.size:
        total += model.variants[period].take(visited.row).each(Stage.rewards, visited.decisions)
    for addend in model.objective.addends:
        for term in addend.terms_of(period):
            total += term.weights[period] * addend.raw(visited.after @ term.slopes(len(model.dynamics.initial)))
    return total


def exact_value(model: Compiled, visits: Sequence[Visits]) -> float:
    """Return a policy's value in the objective's measure, from its visits to every node of every date.

    Under nested risk, no two nodes may have been merged.
    """

    def nested(reference: float) -> float:
        values = np.zeros(1)
        for period, visited in reversed(list(enumerate(visits))):
            values = nested_step(model, period, visited, values, np.full(len(visited.weight), reference))[0]
        return float(values[0])

    return model.objective.value(*payoffs(model, visits), nested if model.objective.risk else None)


def payoffs_are_defined(model: Compiled, period: int, visited: Visits) -> np.ndarray:
    """Say for each of some visits whether the period's terms are all of amounts that have a utility."""
    parent, lacks = all_outcomes(model, period + 1, visited).parent, np.zeros(len(visited.weight))
    terms = utility_terms(model, period, visited, all_outcomes)
    for stated, term in zip(model.objective.terms_of(period), terms, strict=True):
        is_too_low = term.amounts < model.curve.floor - RULE_TOLERANCE
        lacks += np.bincount(parent, is_too_low) if stated.on_arrival else is_too_low
    return lacks == 0


def nested_step(
    model: Compiled, period: int, visited: Visits, later: np.ndarray, reference: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Take one step of Bellman's equation under nested risk, in utility that is scaled at each visit's `reference`.

    `later` has the value from the next date on, at each node that `all_outcomes` lists. The results are the value of
    each visit, and each of those nodes' adjusted probability.
    """
    objective, branching = model.objective, all_outcomes(model, period + 1, visited)
    parent, now = branching.parent, objective.scaled_reward(rewards(model, period, visited), reference)
    for stated, term in zip(
        objective.terms_of(period), utility_terms(model, period, visited, all_outcomes), strict=True
    ):
        if stated.on_arrival:
            later = later + term.weight * objective.scaled(term.amounts, reference[parent])
        else:
            now = now + term.weight * objective.scaled(term.amounts, reference)
    later = np.broadcast_to(later, parent.shape)

    # A visit with fewer outcomes than others repeats its first, with a probability of 0.
    eldest = np.searchsorted(parent, np.arange(len(reference)))
    place = parent, np.arange(len(parent)) - eldest[parent]
    values = np.repeat(later[eldest, None], place[1].max() + 1, axis=1)
    probability = np.zeros(values.shape)
    values[place], probability[place] = later, branching.weight / visited.weight[parent]
    adjusted = objective.adjust(period, values, probability, reference)
    return now + adjusted.value, adjusted.probability[place]


def outputs_of(model: Compiled, period: int, visited: Visits) -> dict[str, np.ndarray]:
    """Return the values of a period's outputs at some visits, by name in the edits' order, and with money in money."""
    names = model.stages[period].output_names.tolist()
    if not names:
        return {}
    values = model.variants[period].take(visited.row).each(Stage.output_values, visited.decisions)
    units = {name: model.data.unit if is_money else 1 for name, is_money in model.outputs.items()}
    return {name: unit * values[:, names.index(name)] for name, unit in units.items() if name in names}


def chance_of_breaking(visits: Sequence[Visits]) -> float:
    """Return the probability that a policy ever comes to a state from which no decision keeps the rules."""
    chance, has_broken = 0.0, np.zeros(1, bool)
    for visited in visits:
        chance += visited.weight @ (visited.broken & ~has_broken[visited.parent])
        has_broken = visited.broken | has_broken[visited.parent]
    return float(chance)


def mean_and_upper_limit(sample: np.ndarray) -> tuple[float, float, float]:
    """Return a sample's mean, the mean's standard error, and a one-sided 95% upper limit for the true mean.

    Bellman residuals are skewed, so Student's quantile t is raised by Johnson's correction, skew · (2t² + 1) / (6√n).
    A negative skew counts as 0.
    """
    from scipy.special import stdtrit  # imported late, as it slows every start

    size, count = max(np.abs(sample).max(), TINY), len(sample)
    sample = sample / size  # cubes could overflow
    mean, deviation = sample.mean(), sample.std(ddof=1)
    skew = max(((sample - mean) ** 3).mean() / max(deviation**3, TINY), 0)
    quantile = stdtrit(count - 1, _CONFIDENCE)
    quantile += skew * (2 * quantile**2 + 1) / (6 * np.sqrt(count))
    error = deviation / np.sqrt(count)
    return size * mean, size * error, size * (mean + error * quantile)
