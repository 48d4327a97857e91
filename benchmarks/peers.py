"""The same problem as a competent user would put it to other tools. Each returns weights after trading, by node."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pension_tree
from hedgetree.models import Problem

COST, INTEREST = 0.005, 1.02 ** (1 / 12)


def value_of(problem: Problem, targets: np.ndarray) -> float:
    """The exact certainty equivalent of trading to the weights of `targets`, (decisions, assets + 1), at each node."""
    tree = problem.scenarios
    weights = np.maximum(targets, 0) / np.maximum(targets, 0).sum(axis=1, keepdims=True)
    before, total = np.append(np.full(len(problem.assets), problem.holdings), 0)[None] / problem.wealth, 0.0
    for period in range(tree.periods):
        nodes, children = tree.level(period), tree.level(period + 1)
        left = before.sum(axis=1, keepdims=True)
        for _ in range(6):  # costs depend on what is left after them
            left = before.sum(axis=1, keepdims=True) - COST * np.abs(left * weights[nodes] - before)[:, :-1].sum(
                axis=1, keepdims=True
            )
        growth = np.column_stack([1 + tree.returns[children], np.full(len(children), INTEREST)])
        before = (left * weights[nodes])[tree.parent[children] - nodes[0]] * growth
        total += tree.reach[children] @ before.sum(axis=1) ** -4
    return (total / tree.periods) ** -0.25


def _with_cvxpy(problem: Problem, utility: Callable[[Any], tuple[Any, list]], **options: Any) -> np.ndarray:
    import cvxpy as cp

    tree, count = problem.scenarios, problem.scenarios.decisions
    holding, buy, sell = (cp.Variable((count, len(tree.assets)), nonneg=True) for _ in range(3))
    cash, parents = cp.Variable(count, nonneg=True), tree.parent[1:]
    arriving, cash_arriving = cp.multiply(1 + tree.returns[1:], holding[parents]), INTEREST * cash[parents]
    utilities, constraints = utility(cp.sum(arriving, axis=1) + cash_arriving)
    constraints += [
        holding
        == cp.vstack([np.full(len(problem.assets), problem.holdings)[None] / problem.wealth, arriving[: count - 1]])
        + buy
        - sell,
        cash == cp.hstack([[0], cash_arriving[: count - 1]]) + cp.sum((1 - COST) * sell - (1 + COST) * buy, axis=1),
    ]
    cp.Problem(cp.Maximize(tree.reach[1:] @ utilities), constraints).solve(**options)
    return np.column_stack([holding.value, cash.value])


def clarabel(problem: Problem) -> np.ndarray:
    """The exact utility, with the solver's own tolerances."""
    import cvxpy as cp

    return _with_cvxpy(problem, lambda wealth: (-cp.power(wealth, -4) / 4, []), solver=cp.CLARABEL)


def highs(problem: Problem) -> np.ndarray:
    """The extensive form with 60 fixed chords, by interior point, which beats simplex here."""
    import cvxpy as cp

    points = np.r_[0.2, np.geomspace(0.7, 1.6, 59), 4]

    def chords(wealth: Any) -> tuple[Any, list]:
        parts = cp.Variable((wealth.size, 60), bounds=[0, np.tile(np.diff(points), (wealth.size, 1))])
        slopes = np.diff(-(points**-4) / 4) / np.diff(points)
        return parts @ slopes, [wealth == points[0] + cp.sum(parts, axis=1)]

    return _with_cvxpy(problem, chords, solver=cp.HIGHS, highs_options={"solver": "ipm", "run_crossover": "off"})


def fund_by_clarabel(problem: Problem) -> float:
    """Solve the pension fund as one LP, vectorised over the nodes, and return the optimum over initial wealth."""
    import cvxpy as cp

    fund, tree = pension_tree, problem.scenarios
    count, parents, date, assets = tree.decisions, tree.parent[1:], tree.depth, len(fund.ASSETS)
    years, growth = np.array(fund.YEARS)[date[:count]], 1 + tree.returns
    still_owed, liability = (1 - fund.BENEFITS) ** years, np.full(len(date), fund.LIABILITY)
    for nodes in map(tree.level, range(1, tree.periods + 1)):
        liability[nodes] = (liability[:count] * still_owed)[tree.parent[nodes]] * growth[nodes, assets + 1]

    holding, buy, sell = (cp.Variable((count, assets), nonneg=True) for _ in range(3))
    cash, paid_in = cp.Variable(count, nonneg=True), cp.Variable(count, nonneg=True)
    arriving = cp.multiply(growth[1:, :assets], holding[parents])
    cash_arriving = cp.multiply(growth[1:, assets], cash[parents])
    wealth, invested = cp.sum(arriving, axis=1) + cash_arriving, cp.sum(holding, axis=1) + cash
    traded = cp.sum((1 - fund.COST) * sell - (1 + fund.COST) * buy, axis=1)
    rules = [
        holding == cp.vstack([fund.WEIGHTS[None], arriving[: count - 1]]) + buy - sell,
        cash == cp.hstack([[0], cash_arriving[: count - 1]]) + traded + paid_in - (1 - still_owed) * liability[:count],
        paid_in <= fund.MOST_CONTRIBUTION * years * liability[:count],
    ]
    for places, least, most in fund.GROUPS.values():
        held = cp.sum(holding[:, places], axis=1)
        rules += [held >= least * invested] * (least > 0) + [held <= most * invested] * (most < 1)

    weight = tree.reach * fund.DISCOUNT[date]
    penalty = sum(price * cp.pos(ratio * liability[1:] - wealth) for ratio, price in fund.PENALTIES.items())
    costs = fund.COST_OF_CONTRIBUTING * weight[:count] @ paid_in + (weight[1:] * years[parents]) @ penalty
    objective = cp.Maximize(weight[count:] @ wealth[count - 1 :] - costs)
    return float(cp.Problem(objective, rules).solve(solver=cp.CLARABEL))


def stock_ph(problem: Problem, rho: float, good_enough: float) -> tuple[np.ndarray, float]:
    """Unchanged mpi-sppy with persistent HiGHS. Also returns seconds that were ours and not its own.

    It is given the optimum and stops within 1 bp of it, so unlike hedgetree it need not prove anything.
    """
    from hedgetree.drivers.hedging.cylinders import scenario_names_creator
    from hedgetree.drivers.hedging.whole_paths import WholePaths
    from hedgetree.drivers.solving.methods import linear_model
    from mpisppy.convergers.converger import Converger
    from mpisppy.opt.ph import PH

    paths, tree = WholePaths(linear_model(problem)), problem.scenarios
    names, targets, ours = paths.node_names, np.zeros((tree.decisions, len(tree.assets) + 1)), [0.0]

    class NearOptimum(Converger):
        def __init__(self, hub: Any) -> None:
            self.hub = hub

        def is_converged(self) -> bool:
            began, scenarios = time.perf_counter(), self.hub.local_scenarios.values()
            own = {key: mean.value for s in scenarios for key, mean in s._mpisppy_model.xbars.items()}  # noqa: SLF001
            for part in self.hub.mpicomm.allgather(own):
                for (node, place), mean in part.items():
                    targets[names.index(node), place] = mean
            near = value_of(problem, targets) >= good_enough
            ours[0] += time.perf_counter() - began
            return near

    options = {"solver_name": "appsi_highs", "PHIterLimit": 10**6, "defaultPHrho": rho, "convthresh": 0}
    options |= {"linearize_proximal_terms": True, "proximal_linearization_tolerance": 1e-5}
    PH(
        options | {"verbose": False, "display_progress": False},
        scenario_names_creator(tree.count),
        paths.create,
        all_nodenames=names,
        ph_converger=NearOptimum,
    ).ph_main(finalize=False)
    return targets, ours[0]
