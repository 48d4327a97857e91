"""The search for the best fixed mix, on paths of its own, so that it learns nothing from the paths that judge it.

The search starts from the mean of the mixes that the solved policy holds, or from today's if that is better. It then
moves along the few directions in which those mixes vary most in risk. Such directions hardly interact, so one parabola
along each is nearly enough.
"""

from functools import partial

import numpy as np

from ...scenarios import Lattice
from ...scenarios.estimates import matrix_power
from ...scenarios.own_outcomes import OwnOutcomes, process_of
from ..lp.compiled import Compiled
from ..portfolio.deciding import Decider
from ..runtime.ranks import Communicator
from ..simulation.simulator import Nodes, Visits
from .course import Course, follow
from .records import PathPayoffs, joined_payoffs, path_payoffs
from .rivals import Rival, always

_PATHS = 400
_MOST_DIRECTIONS, _LEAST_VARIANCE = 3, 0.02  # a direction with a smaller share of the first's variance is not searched
_ROUNDS = 2  # a further round follows only if the mix has moved by more than a probe
_PROBE = 0.5  # standard deviations of the policy's mixes along a direction
_STREAM = 3  # of random numbers


def best_fixed_mix(model: Compiled, decider: Decider, held: np.ndarray, seed: int, ranks: Communicator) -> np.ndarray:
    """Return the weights, (assets,), of the best fixed mix.

    `model` has the exact objective. `held`, (mixes, assets), are some of the solved policy's mixes, with today's first.
    """
    held = held[~np.isnan(held).any(axis=1)]
    if not len(held):
        return np.zeros(held.shape[1])
    course = _training_course(model, max(_PATHS, ranks.size), np.random.default_rng([seed, _STREAM]))
    local = course.part(np.array_split(np.arange(len(course.returns)), ranks.size)[ranks.rank])
    returns = course.returns[:, : model.problem.periods, : held.shape[1]]
    mix, directions = held.mean(axis=0), _directions(held, returns.reshape(-1, held.shape[1]))

    def value(mix: np.ndarray, reference: list[Visits]) -> float:
        def simulate() -> PathPayoffs:
            rival = Rival(decider, always(mix), partial(_in_proportion, model, reference))
            return path_payoffs(model, follow(model, rival, local), local)

        return joined_payoffs(ranks.gather(simulate)).order(model.objective)

    for _ in range(_ROUNDS * bool(len(directions))):
        reference = ranks.on_each(partial(follow, model, Rival(decider, always(mix)), local))
        best, longest = value(mix, reference), 0.0
        if (of_todays := value(held[0], reference)) > best:
            best, mix = of_todays, held[0]
        for direction in directions:
            tried = {0.0: best} | {
                step: value(_within(held, mix + step * direction), reference) for step in (-_PROBE, _PROBE)
            }
            slope, bend = tried[_PROBE] - tried[-_PROBE], tried[_PROBE] + tried[-_PROBE] - 2 * best
            if np.isfinite(bend) and slope:
                step = float(np.clip(-_PROBE * slope / (2 * min(bend, -1e-300)), -4, 4))
                tried[step] = value(_within(held, mix + step * direction), reference)
            step, best = max(tried.items(), key=lambda pair: pair[1])
            mix, longest = _within(held, mix + step * direction), max(longest, abs(step))
        if longest <= _PROBE:
            break
    return mix


def _training_course(model: Compiled, count: int, random: np.random.Generator) -> Course:
    """Draw the paths of the search. A lattice's own outcomes, evenly drawn, have far less noise than fresh draws."""
    scenarios, columns = model.problem.scenarios, [*model.problem.assets, *model.problem.scenarios.series]
    process = OwnOutcomes(scenarios, evenly=True) if isinstance(scenarios, Lattice) else process_of(scenarios)
    return Course.of(model, process.draw(count, scenarios.periods, random).with_columns(columns))


def _directions(held: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """Return the principal components of the mixes in risk, (directions, assets), each one standard deviation long."""
    deviations = held - held.mean(axis=0)
    risks = deviations @ matrix_power(np.atleast_2d(np.cov(returns.T)) + 1e-8 * np.eye(held.shape[1]), 0.5)
    scores, sizes, _ = np.linalg.svd(risks, full_matrices=False)
    count = min(np.count_nonzero(sizes**2 > max(_LEAST_VARIANCE * sizes[0] ** 2, 1e-12 * len(held))), _MOST_DIRECTIONS)
    return scores[:, :count].T @ deviations / np.sqrt(len(held))


def _within(held: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """Keep each weight, and the sum of all, within the range that the policy holds, which its limits allow."""
    mix, totals = np.clip(mix, held.min(axis=0), held.max(axis=0)), held.sum(axis=1)
    return mix * np.clip(mix.sum(), totals.min(), totals.max()) / mix.sum() if mix.sum() > 1e-9 else mix


def _in_proportion(model: Compiled, reference: list[Visits], course: Course, date: int, nodes: Nodes) -> np.ndarray:
    """Return a reference run's decisions on the same paths, in proportion to wealth.

    That is far quicker than the stage problem. Near the reference's mix, it loses value only to the second order.
    """
    now, then = (model.dynamics.total_money(states) for states in (nodes.before, reference[date].before))
    return (
        reference[date].decisions
        * np.divide(now, then, out=np.ones(len(now)), where=np.minimum(now, then) > 0)[:, None]
    )
