"""A lattice's first cuts, which are made before any decision is known."""

import numpy as np

from ...models.tolerances import LITTLE_MONEY, LP_TOLERANCE, ROUGH_TOLERANCE
from ..runtime.errors import Infeasible
from ..runtime.records import join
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
            points += [_inward(model.dynamics.money, _find_boundary(backward, date, state)) for state in markov]
        return join([Trials.of(join(points), ROUGH_TOLERANCE), Trials.of(stored.at(date, model), tolerance)])

    backward.add_cuts(trials_at, backward.run.ranks.gather)


def check_boundary(backward: BackwardPass) -> None:
    """Raise Infeasible if today's state is too poor for the rules. This test is quick, and may miss other trouble."""
    model = backward.function.model
    for date in backward.dates:
        for markov in model.chain.states(date):
            _find_boundary(backward, date, markov)
    today = backward.solvers[0, model.chain.today].decide(model.dynamics.initial[None], _ANY_DECISION)
    if today.feasibility_cut.any():
        raise Infeasible


def _find_boundary(backward: BackwardPass, date: int, markov: int) -> StageSolutions:
    """Add cuts at ever poorer states until one is infeasible, and return the last solution."""
    model = backward.function.model
    for state in model.hints.poorest_states(model.lattice, model.stages[date - 1], date):
        if (solved := backward.learn_alone(date, markov, state)).feasibility_cut.any():
            break
    return solved


def _inward(money: slice, solved: StageSolutions) -> Points:
    """Return states ever further inside the boundary, if a solution lies on it. Their cuts show how the value rises."""
    if not solved.feasibility_cut.any():
        return Points(solved.markov[:0], solved.before[:0])
    boundary, direction = solved.before[0], np.zeros(solved.before.shape[1])
    direction[money] = np.maximum(solved.feasibility_cut[0, money], 0)
    surplus = np.geomspace(_NEAREST_INWARD, max(float(boundary[money].sum()), LITTLE_MONEY), _POINTS)
    distance = surplus / max(direction.sum(), LP_TOLERANCE)
    return Points(np.repeat(solved.markov, _POINTS), boundary + distance[:, None] * direction)
