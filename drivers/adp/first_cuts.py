"""A lattice's first cuts, before any decision is known."""

import math

import numpy as np

from ..lp.compiled import Compiled
from ..runtime.errors import Infeasible
from ..runtime.records import join
from ..stage_problems.boundary import Points
from ..stage_problems.stage_solver import ROUGH_TOLERANCE, StageSolver
from .backward_pass import BackwardPass, Lessons, Trials
from .experience import Experience

_POINTS = 16  # a date, around doing nothing; and as many from the edge inward


def learn_first_cuts(backward: BackwardPass, experience: Experience, tolerance: float) -> None:
    """At the edge of what can be afforded, where doing nothing leads on average, and where experience points.

    Unless only the weights matter, also at poorer and richer copies of the second kind.
    `tolerance` is for the third.
    """
    model, dynamics = backward.function.model, backward.function.model.dynamics
    wealth_matters = not backward.function.homogeneous_from(1) or bool(dynamics.names[dynamics.first_carried :])
    around = _doing_nothing(model, np.linspace(-2.5, 2.5, _POINTS) if wealth_matters else np.zeros(1))

    def trials_at(date: int) -> Trials:
        in_each = model.chain.states(date)
        points = Points(np.repeat(in_each, len(around[date])), np.tile(around[date], (len(in_each), 1)))
        by_the_edge = [_inward(model, _learn_at_no_money(backward, date, state)) for state in in_each if wealth_matters]
        likely = [Trials.of(own, tolerance) for own in experience.at(date, model)]
        return join([Trials.of(join([points, *by_the_edge]), ROUGH_TOLERANCE), *likely])

    backward.learn(trials_at, backward.run.ranks.gather)


def check_edge(backward: BackwardPass) -> None:
    """Raises Infeasible if today's holdings lie beyond the edge. It is quick, and may miss other trouble."""
    model = backward.function.model
    for date in range(model.periods - 1, 0, -1):
        for state in model.chain.states(date):
            _learn_at_no_money(backward, date, state)
    today = StageSolver(backward.function, 0, model.chain.today).decide(model.dynamics.initial[None], 0.01)
    if today.feasibility_cut.any():
        raise Infeasible


def _doing_nothing(model: Compiled, steps: np.ndarray) -> dict[int, np.ndarray]:
    """By date, (steps, states): the mean state, with its money moved by so many standard deviations."""
    dynamics, mean, variance, states = model.dynamics, model.dynamics.initial, 0.0, {}
    money = np.arange(len(mean)) <= dynamics.cash
    for date in range(1, model.periods):
        probability, returns = model.lattice.outcomes(date - 1)
        after = mean @ model.stages[date - 1].response  # with what edits pay in, pay out and carry
        if dynamics.wealth(after) <= 0 < dynamics.wealth(mean):
            after[money] = mean[money]
        mean = dynamics.arrive(model.at_rest(after, date - 1), probability @ returns, date)
        variance += (probability @ (returns - probability @ returns) ** 2)[: dynamics.cash].max()
        states[date] = mean * np.exp(np.outer(steps * min(math.sqrt(variance), 1), money))
    return states


def _learn_at_no_money(backward: BackwardPass, date: int, markov: int) -> Lessons:
    """If that is infeasible, the feasibility cut is the edge. Otherwise the edge may lie in debt, so look there."""
    model = backward.function.model
    dynamics, earlier = model.dynamics, model.stages[date - 1]
    money = np.arange(len(dynamics.initial)) <= dynamics.cash
    state = np.where(money, 1e-4 / money.sum(), dynamics.initial)
    lesson = backward.learn_alone(date, markov, state)
    loan = earlier.lower[earlier.after[dynamics.cash]]
    least_flow = dynamics.wealth(dynamics.flow(model.lattice.returns[date - 1], date)).min()
    debt = min(least_flow, 0) + (min(loan, 0) if np.isfinite(loan) else 0)
    if lesson.feasibility_cut.any() or not debt:
        return lesson
    state[dynamics.cash] += debt
    return backward.learn_alone(date, markov, state)


def _inward(model: Compiled, lesson: Lessons) -> Points:
    """States ever further inside the edge, if the lesson found one. They show how the value rises."""
    if not lesson.feasibility_cut.any():
        return Points(lesson.markov[:0], lesson.before[:0])
    dynamics, edge = model.dynamics, lesson.before[0]
    inward = np.maximum(lesson.feasibility_cut[0, :-1], 0) * (np.arange(len(edge)) <= dynamics.cash)
    surplus = np.geomspace(1e-4, max(float(dynamics.wealth(edge)), 1e-3), _POINTS) / max(inward.sum(), 1e-9)
    return Points(np.repeat(lesson.markov, _POINTS), edge + surplus[:, None] * inward)
