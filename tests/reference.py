"""The problem written a second time, with the exact utility, for cvxpy and Clarabel. It shares no code with Pyomo's."""

import contextlib
import itertools
import warnings
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from hedgetree.models import ExponentialUtility, LogUtility, MeanCVaR, PiecewiseUtility, PowerUtility
from hedgetree.scenarios import Tree

PERIODS_A_YEAR = {"month": 12, "year": 1}


def per_asset(given, assets):
    return np.array(
        [given.get(a, 0.0) if isinstance(given, Mapping) or hasattr(given, "index") else given for a in assets]
    )


def _as_a_tree(scenarios):
    """Also the name of the Markov state at each node, or None."""
    if isinstance(scenarios, Tree):
        return scenarios, [None] * len(scenarios.parent)
    markov = scenarios.markov
    nodes, level = [(-1, 1.0, 0 * scenarios.returns[0][0], markov and markov.today)], [0]
    for period, outcomes in enumerate(zip(scenarios.probabilities, scenarios.returns, strict=True)):
        first = len(nodes)
        for node in level:
            for place, (probability, returns) in enumerate(zip(*outcomes, strict=True)):
                start, end = [markov.names[k] for k in markov.transitions[period][place]] if markov else (None, None)
                nodes += [(node, probability, returns, end)] * (start == nodes[node][3])
        level = range(first, len(nodes))
    *arrays, states = zip(*nodes, strict=True)
    return Tree(scenarios.assets, *map(np.array, arrays), series=scenarios.series), states


def plain_data(problem):
    """The problem's inputs as arrays, in money."""
    tree, markov = _as_a_tree(problem.scenarios)
    depth, reach = [0], [1.0]
    for parent, probability in zip(tree.parent[1:], tree.probability[1:], strict=True):
        depth.append(depth[parent] + 1)
        reach.append(reach[parent] * probability)
    held, depth, reach = per_asset(problem.holdings, tree.assets), np.array(depth), np.array(reach)
    periods, year = depth[-1], PERIODS_A_YEAR[problem.period]
    column = dict(zip([*tree.assets, *tree.series], tree.returns.T, strict=True))

    def gross(rate):
        return 1 + column[rate] if isinstance(rate, str) else np.full(len(depth), (1 + rate) ** (1 / year))

    factors = problem.discount if np.ndim(problem.discount) else [problem.discount ** (1 / year)] * periods
    discounted, flows = reach * np.cumprod([1, *factors])[depth], problem.cash_flows
    counts = {"final_wealth": depth == periods, "spending": problem.bequest * (depth == periods)}
    return SimpleNamespace(  # arrays are by node, where they are not by asset
        tree=tree,
        markov=markov,
        depth=depth,
        reach=reach,
        periods=periods,
        column=column,
        held=held,
        wealth=held.sum() + problem.cash,
        buy=per_asset(problem.buy_cost, tree.assets),
        sell=per_asset(problem.sell_cost, tree.assets),
        prices=gross(problem.inflation),
        growth=(1 + tree.returns[:, : len(held)]) / gross(problem.inflation)[:, None],
        interest=gross(problem.risk_free) / gross(problem.inflation),
        flows=column[flows] if isinstance(flows, str) else np.r_[0, np.broadcast_to(flows, periods)][depth],
        of_wealth=discounted * counts.get(problem.of, depth > 0),  # the weights of utility
        of_spending=(discounted * (problem.of == "spending"))[depth < periods],
    )


def along_paths(data, start, step):
    """By node: `start` today, and then step(the parent's value, node)."""
    values = [start]
    for node in range(1, len(data.depth)):
        values.append(step(values[data.tree.parent[node]], node))
    return np.array(values)


def _terms(data, wealth, spending):
    """What utility is taken of, with weights that sum to 1; and the sum that they had."""
    weights = np.r_[data.of_wealth, data.of_spending]
    return cp.hstack([wealth, spending])[np.flatnonzero(weights)], weights[weights > 0] / weights.sum(), weights.sum()


class Extras(NamedTuple):
    """What an edit changes beside adding rules, in multiples of initial wealth."""

    short: float = 0.0  # the most that may be owed of each asset
    borrow: float = 0.0
    income: float = 0.0  # at every decision but today's
    dislike: float = 0.0  # utility lost for each unit of the first asset that is held after a decision
    payments: Callable = lambda data: 0 * data.reach  # by node: what its decision must pay
    impact: Callable | None = None  # by decision, a convex cost of the amounts traded


def optimum(problem, rules=None, extras=None, today=None, utility=None):
    """The optimal certainty equivalent, or None if infeasible.

    `rules(nodes)` gives more constraints, `today` fixes the money in each asset after today's trades, and then
    any spending, and `utility` stands in for a custom one.
    """
    data, extras, utility = plain_data(problem), extras or Extras(), utility or problem.utility
    tree, size = data.tree, (int((data.depth < data.periods).sum()), len(data.held))
    # Clarabel needs variables near 1, and a saver's wealth is far from that.
    unit = along_paths(data, 1, lambda paid, node: paid + max(data.flows[node], 0) / data.wealth)[: size[0]]
    buy, sell, above = (cp.multiply(unit[:, None], cp.Variable(size, nonneg=True)) for _ in range(3))
    holding, cash = above - extras.short, cp.multiply(unit, cp.Variable(size[0], nonneg=True)) - extras.borrow
    parents = tree.parent[1:]
    before = cp.vstack([data.held[None] / data.wealth, cp.multiply(data.growth[1:], holding[parents])])
    cash_before = cp.hstack(
        [[problem.cash / data.wealth], cp.multiply(data.interest[1:], cash[parents]) + data.flows[1:] / data.wealth]
    )
    wealth = cp.sum(before, axis=1) + cash_before
    income = extras.income * (data.depth[: size[0]] > 0) - extras.payments(data)[: size[0]]
    spends, impact = problem.of == "spending", cp.Variable(size[0]) if extras.impact else 0
    spending = cp.multiply(unit, cp.Variable(size[0], nonneg=True)) if spends else np.zeros(size[0])
    constraints = [
        holding == before[: size[0]] + buy - sell,
        cash == cash_before[: size[0]] + sell @ (1 - data.sell) - buy @ (1 + data.buy) + income - spending - impact,
    ]
    if extras.impact:
        constraints.append(impact >= extras.impact(buy + sell))
    if spends and not problem.bequest:
        constraints.append(wealth[size[0] :] >= 0)
    if problem.edits and not extras.short:
        constraints.append(sell <= before[: size[0]])
    if rules:
        constraints += rules(
            SimpleNamespace(holding=holding, cash=cash, buy=buy, sell=sell, wealth=wealth, spending=spending, data=data)
        )
    if today is not None:
        constraints.append(cp.abs(cp.hstack([holding[0], spending[:1]])[: len(today)] - today / data.wealth) <= 1e-7)
    amounts, weights, terms = _terms(data, wealth, spending)
    objective, to_certainty = _objective(utility, amounts, weights, data.wealth)
    if extras.dislike:  # of log utility alone, whose objective is the mean utility itself
        objective -= extras.dislike * data.reach[: size[0]] @ holding[:, 0] / terms
    model = cp.Problem(cp.Maximize(objective), constraints)
    nearly = []
    for settings in SETTINGS:
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            model.solve(solver=cp.CLARABEL, **settings)
            if model.status == "optimal" and np.isnan(model.value):  # a wealth of 0 came out a hair below it
                return float(to_certainty(model.solution.opt_val))
            if model.status in ("optimal", "infeasible"):
                return None if model.status == "infeasible" else float(to_certainty(model.value))
            nearly += [model.value] * (model.status == "optimal_inaccurate")
    if len(nearly) > 1 and np.ptp(nearly) < 1e-7:  # settings that agree are right, whatever Clarabel calls them
        return float(to_certainty(nearly[0]))
    raise NoReference


def turnover_up_to(share):
    """Rules for `optimum`."""
    return lambda nodes: [cp.sum(nodes.buy + nodes.sell, axis=1) <= share * nodes.wealth[: nodes.cash.shape[0]]]


def cvar_up_to(tail, loss):
    """Rules for `optimum`. CVaR is taken by its definition: the worst mean under weights of at most p / tail."""

    def rules(nodes):
        data, found = nodes.data, []
        for node in range(nodes.cash.shape[0]):
            children = np.flatnonzero(data.tree.parent == node)
            invested = cp.sum(nodes.holding[node]) + nodes.cash[node]
            losses = invested - (nodes.wealth[children] - data.flows[children] / data.wealth)
            found.append(_worst_weights(data.tree.probability[children], tail) @ losses <= loss * invested)
        return found

    return rules


def _worst_weights(probability, tail):
    """A row for each way to fill the tail: with some whole outcomes, and a part of one more."""
    rows = []
    for whole in itertools.product([0, 1], repeat=len(probability)):
        left = tail - probability @ whole
        for last in np.flatnonzero((np.array(whole) == 0) & (left >= 0) & (probability >= left)):
            rows.append(probability * whole + left * np.eye(len(probability))[last])
    return np.array(rows) / tail


class NoReference(Exception):
    """Clarabel could not solve the problem accurately."""


SETTINGS = (
    {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9},
    {},
    {"max_step_fraction": 0.8, "max_iter": 500},
    {"max_step_fraction": 0.5, "max_iter": 1000, "equilibrate_enable": False},
)


def value_of(model):
    """A cvxpy model's optimum by the first of the settings that works, or None if the model is infeasible."""
    for settings in SETTINGS:
        with contextlib.suppress(cp.SolverError), warnings.catch_warnings(action="ignore"):
            model.solve(solver=cp.CLARABEL, **settings)
            if model.status in ("optimal", "infeasible"):
                return None if model.status == "infeasible" else float(model.solution.opt_val)
    raise NoReference


def _objective(utility, wealth, weights, initial):
    """Where it can be, the objective is the logarithm of the certainty equivalent, which is well scaled at any γ."""
    if isinstance(utility, MeanCVaR):
        threshold = cp.Variable()
        tail_mean = threshold - weights @ cp.pos(threshold - wealth) / utility.tail
        return (1 - utility.weight) * weights @ wealth + utility.weight * tail_mean, lambda value: value
    if isinstance(utility, PiecewiseUtility):
        money, values = np.array(utility.points).T
        slopes = np.diff(values) / np.diff(money)
        lines = cp.vstack([values[k] + slopes[k] * (initial * wealth - money[k]) for k in range(len(slopes))])
        return weights @ cp.min(
            lines, axis=0
        ), lambda value: (money[:-1] + (value - values[:-1]) / slopes).max() / initial
    if isinstance(utility, ExponentialUtility):
        aversion = utility.risk_aversion
        return -cp.log_sum_exp(np.log(weights) - aversion * wealth) / aversion, lambda value: value
    assert isinstance(utility, PowerUtility), f"the reference has no objective for {utility!r}; write one here"
    power, floor, surplus = 1 - utility.risk_aversion, utility.floor, wealth - utility.floor
    if power > 0:
        return weights @ cp.power(surplus, power), lambda value: value ** (1 / power) + floor
    logs = cp.log(surplus)
    logarithm = cp.log_sum_exp(np.log(weights) + power * logs) / power if power else weights @ logs
    return logarithm, lambda value: np.exp(value) + floor


def spending_of(plan):
    return plan["spending"].to_numpy() if "spending" in plan else np.zeros(len(plan))


def replay(problem, plan, extras=None):
    """Check that a plan can be carried out. Returns wealth before trading by node, in money, and the trades."""
    data, extras = plain_data(problem), extras or Extras()
    tree, wealth, trades = data.tree, [], []
    assert list(plan.columns) == [*tree.assets, "cash", *["spending"] * (problem.of == "spending")]
    paid = spending_of(plan) + data.wealth * extras.payments(data)[: len(plan)]
    plan = plan[[*tree.assets, "cash"]]
    assert len(plan) == (data.depth < data.periods).sum()
    owed = np.append(np.full(len(tree.assets), extras.short), extras.borrow) * data.wealth
    assert (plan.to_numpy() >= -owed * (1 + 1e-6)).all()
    rows = plan.loc[list(tree.names[: len(plan)])].to_numpy()
    for node, parent in enumerate(tree.parent):
        held = data.held if node == 0 else rows[parent, :-1] * data.growth[node]
        cash = problem.cash if node == 0 else rows[parent, -1] * data.interest[node] + data.flows[node]
        wealth.append(held.sum() + cash)
        if node < len(plan):
            trades.append(rows[node, :-1] - held)
            costs = paid[node] + np.maximum(trades[-1], 0) @ data.buy + np.maximum(-trades[-1], 0) @ data.sell
            taken, rounding = rows[node, -1] + trades[-1].sum() + costs - cash, 1e-8 * max(data.wealth, wealth[-1] / 10)
            assert -rounding <= taken <= extras.income * data.wealth * (node > 0) + rounding
    return np.array(wealth), np.array(trades)


def violation(problem, plan, rules, extras=None):
    """The separate model's own constraints, evaluated at a replayed plan."""
    wealth, trades = replay(problem, plan, extras)
    data = plain_data(problem)
    amounts = {
        "holding": plan[list(problem.assets)],
        "cash": plan["cash"],
        "wealth": wealth,
        "spending": spending_of(plan),
    }
    amounts |= {"buy": np.maximum(trades, 0), "sell": np.maximum(-trades, 0)}
    nodes = SimpleNamespace(data=data, **{name: cp.Constant(np.array(x) / data.wealth) for name, x in amounts.items()})
    return max(np.max(rule.violation()) for rule in rules(nodes))


def certainty_equivalent(problem, wealth, utility=None, lost=0.0, spending=None):
    """From wealth by node, and expected utility `lost` to an edit. It is precise at any wealth."""
    data, utility = plain_data(problem), utility or problem.utility
    if isinstance(utility, MeanCVaR):
        return expected_utility(problem, wealth)
    amounts, weights, terms = _terms(data, wealth, 0 * data.of_spending if spending is None else spending)
    x = cp.Constant(np.maximum(amounts.value / data.wealth, utility.floor + 1e-14))
    objective, to_certainty = _objective(utility, x, weights, data.wealth)
    return float(to_certainty(objective.value - lost / terms))


def expected_utility(problem, wealth):
    """From wealth by node, by the formulas of the documentation."""
    data, utility = plain_data(problem), problem.utility
    counted = data.of_wealth > 0
    reach, parents = data.of_wealth[counted], data.tree.parent[counted]
    x = wealth[counted] / (wealth[parents] if problem.of == "growth" else data.wealth)
    if isinstance(utility, MeanCVaR):
        tail_mean = max(t - reach @ np.maximum(t - x, 0) / utility.tail for t in x)
        return (1 - utility.weight) * reach @ x + utility.weight * tail_mean
    if isinstance(utility, PiecewiseUtility):
        money, values = np.array(utility.points).T
        return reach @ (values[:-1] + np.diff(values) / np.diff(money) * (data.wealth * x[:, None] - money[:-1])).min(
            axis=1
        )
    if isinstance(utility, ExponentialUtility):
        return reach @ -np.exp(-utility.risk_aversion * x)
    if isinstance(utility, LogUtility) or utility.risk_aversion == 1:
        return reach @ np.log(x - utility.floor)
    return reach @ (x ** (1 - utility.risk_aversion) - 1) / (1 - utility.risk_aversion)
