"""A lattice's first cuts, which are made before any decision is known."""

import numpy as np

from ...models.tolerances import LITTLE_MONEY, LP_TOLERANCE, ROUGH_TOLERANCE
from ..runtime.errors import Infeasible
from ..runtime.records import join, take
from ..stage_problems.boundary import Points
from .backward_pass import BackwardPass, StageSolutions, Trials
from .trial_points import StoredTrialPoints

_POINTS = 16  # for each date: so many around the typical state, and so many inward from the boundary
_SPREAD = 2.5  # the standard deviations that the first kind reaches to on each side
_NEAREST_INWARD = 1e-4  # the money by which the first point of the second kind lies inside the boundary
_ANY_DECISION = 0.01  # a tolerance that will do when only feasibility matters


def add_first_cuts(backward: BackwardPass, stored: StoredTrialPoints, tolerance: float) -> None:
    """Add rough cuts at each date's typical state, and cuts within `tolerance` at the `stored` trial points.

    Unless only the proportions of a state matter, add cuts at poorer and richer states too, and by the boundary.
    """
    model = backward.function.model
    size_matters = not backward.function.homogeneous_from(1) or bool(model.dynamics.names[model.dynamics.carried])
    steps = np.linspace(-_SPREAD, _SPREAD, _POINTS) if size_matters else np.zeros(1)
    typical = model.hints.typical_states(model.lattice, model.stages, steps)

    def trials_at(date: int) -> Trials:
        markov = model.chain.states(date)
        points = [Points(np.repeat(markov, len(steps)), np.tile(typical[date], (len(markov), 1)))]
        if size_matters:
            points.append(_inward(model.dynamics.money, _find_boundary(backward, date)))
        return join([Trials.of(join(points), ROUGH_TOLERANCE), Trials.of(stored.at(date, model), tolerance)])

    backward.add_cuts(trials_at, backward.run.ranks.gather)


def check_boundary(backward: BackwardPass) -> None:
    """Raise Infeasible if today's state is too poor for the rules. This test is quick, and may miss other trouble."""
    model = backward.function.model
    for date in backward.dates:
        _find_boundary(backward, date)
    today = backward.solvers[0, model.chain.today].decide(model.row[:1], model.dynamics.initial[None], _ANY_DECISION)
    if today.feasibility_cut.any():
        raise Infeasible


def _find_boundary(backward: BackwardPass, date: int) -> StageSolutions:
    """Add cuts at ever poorer states until one is infeasible, in each Markov state. Return the infeasible solutions."""
    model, found = backward.function.model, []
    markov = np.array(model.chain.states(date))
    for state in model.hints.poorest_states(model.lattice, model.stages[date - 1], date):
        solved = backward.learn_roughly(date, markov, state)
        found.append(take(solved, np.flatnonzero(solved.feasibility_cut.any(axis=1))))
        if not len(markov := np.setdiff1d(markov, found[-1].markov)):
            break
    return join(found)


def _inward(money: slice, solved: StageSolutions) -> Points:
    """Return states ever further inside the boundary, from solutions on it. Their cuts show how the value rises."""
    boundary, direction = solved.before, np.zeros(solved.before.shape)
    direction[:, money] = np.maximum(solved.feasibility_cut[:, money], 0)
    surplus = np.geomspace(_NEAREST_INWARD, np.maximum(boundary[:, money].sum(axis=1), LITTLE_MONEY), _POINTS)
    distance = surplus / np.maximum(direction.sum(axis=1), LP_TOLERANCE)  # (points, solutions)
    return Points(np.tile(solved.markov, _POINTS), np.vstack(boundary + distance[..., None] * direction))
