"""Hostile but valid problems, drawn from a seed, and the checks that their answers must pass.

References share no code with the solver: the cvxpy model on trees and small lattices, and a grid on long ones.
"""

import dataclasses
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import reference
from hedgetree.drivers import Infeasible, Options, solve
from hedgetree.models import (
    CustomUtility,
    ExponentialUtility,
    Group,
    Limits,
    LogUtility,
    MeanCVaR,
    PiecewiseUtility,
    PowerUtility,
    Problem,
)
from hedgetree.scenarios import Lattice, Tree
from reference import Extras
from scipy.special import logsumexp
from wealth_grid import Grid

REGRET_BP = 5  # of today's wealth: the most that converged trades may truly lose


class Rule(NamedTuple):
    """An edit, and the same for the separate model."""

    edit: Callable | None = None
    constraints: Callable | None = None
    extras: Extras = Extras()
    carried: Callable = lambda data: {}  # the states that the edit carries, by name and node, if no trade moves them
    call: tuple = ()  # the name and the arguments that hostile_plans.RULES makes it from


class Case(NamedTuple):
    label: str
    problem: Problem
    utility: object  # the built-in one that a custom utility equals
    rule: Rule
    options: Options
    earlier: Options | None  # of a run that is cut short, and resumed from


def outcomes(random, count, assets, spread):
    """Probabilities, some of them rare, and returns. In the first outcome, every asset loses."""
    probability = random.dirichlet(np.full(count, random.choice([0.5, 5.0]))) * (1 - count * 1e-3) + 1e-3
    returns = np.maximum(random.normal(0.02 + 0.25 * spread, spread, (count, assets)), -0.95)
    returns[0] = -np.minimum(np.abs(returns[0]) + 0.01, 1.0 if random.random() < 0.1 else 0.6)
    return probability, returns


def draw_scenarios(random, kind):
    assets, spread = int(random.integers(1, 3 if kind == "long lattice" else 4)), random.choice([0.05, 0.2, 0.4])
    names = tuple("ABC"[:assets])
    if kind == "tree":
        parent, probability, returns, level = [-1], [1.0], [np.zeros((1, assets))], [0]
        for _ in range(random.integers(1, 5)):
            first = len(parent)
            for node in level:
                chances, own = outcomes(random, int(random.integers(2, 5)), assets, spread)
                parent, probability, returns = parent + [node] * len(own), [*probability, *chances], [*returns, own]
            level = range(first, len(parent))
        return Tree(names, np.array(parent), np.array(probability), np.vstack(returns))
    shapes = [(2, 9), (3, 4), (3, 7), (4, 3), (4, 5), (5, 3), (7, 2)]
    periods, count = shapes[random.integers(7)] if kind == "small lattice" else (random.choice([8, 8, 12, 20]), 4)
    drawn = [outcomes(random, count, assets, min(spread, 0.2) if periods > 7 else spread) for _ in range(periods)]
    return Lattice(names, *map(tuple, zip(*drawn, strict=True)))


def as_custom(form, built_in):
    """A custom utility that equals a built-in one, and that one. The saturating form loses all digits far above 1."""
    gamma, floor, offset = built_in.risk_aversion, built_in.floor, form == "saturating"
    if gamma == 1:
        custom = CustomUtility(lambda w: np.log(w - floor), lambda w: 1 / (w - floor), floor)
    else:
        power = 1 - gamma
        custom = CustomUtility(
            lambda w: ((w - floor) ** power - offset) / power, lambda w: (w - floor) ** -gamma, floor
        )
    custom.form = form
    return custom, built_in


def draw_utility(random, kind, wealth):
    """The utility, and the built-in one that equals it."""
    gamma = float(random.choice([0.5, 2, 3, 5, 10, 25]))
    choices = ["power", "power", "log", "exponential", "custom", "saturating"]
    choices += {"long lattice": [], "small lattice": ["habit", "piecewise"], "tree": ["habit", "piecewise", "cvar"]}[
        kind
    ]
    name = random.choice(choices)
    if name in ("custom", "saturating"):
        return as_custom(name, PowerUtility(gamma))
    if name == "habit":
        return as_custom(name, LogUtility(-0.03))
    utility = {
        "power": PowerUtility(gamma),
        "log": LogUtility(0 if kind == "long lattice" else random.choice([0, 0.2])),
        "exponential": ExponentialUtility(gamma),
        "piecewise": PiecewiseUtility([[0, -gamma - 1], [0.9 * wealth, 0], [1.3 * wealth, 0.2], [5 * wealth, 0.5]]),
        "cvar": MeanCVaR(random.uniform(0.1, 0.9), random.uniform(0.05, 0.5)),
    }[name]
    return utility, utility


class Subsistence(PowerUtility):
    """Power utility of the wealth above a floor."""

    def __init__(self, risk_aversion, floor):
        self.risk_aversion, self.floor = risk_aversion, floor

    def __repr__(self):
        return f"Subsistence({self.risk_aversion}, {self.floor:.3g})"


def draw_subsistence(random, problem):
    """Like `draw_utility`, with a floor that is up to 95% of what cash alone is sure to leave."""
    poorest = wealth = 1 - problem.sell_cost
    for _ in range(problem.periods):
        wealth = wealth * (1 + problem.risk_free) + problem.cash_flows / problem.wealth
        poorest = min(poorest, wealth)
    floor, gamma = poorest * random.choice([0.5, 0.8, 0.95]), float(random.choice([1, 2, 4, 10]))
    if gamma == 1:
        return (LogUtility(-floor),) * 2
    built_in = Subsistence(gamma, floor)
    return as_custom("custom", built_in) if random.random() < 0.3 else (built_in, built_in)


def invested(nodes):
    return cp.sum(nodes.holding, axis=1) + nodes.cash


def decided(nodes):
    return nodes.wealth[: nodes.cash.shape[0]]


def wealth_floor(stage):
    stage.inventory_cap = pyo.Constraint(expr=stage.wealth >= 0.8)  # a name that starts like one of the model's own


def income(stage):
    stage.rate = pyo.Var()
    stage.rate.fix(0.5)
    stage.paid = pyo.Var(bounds=(None, 0.4 * (stage.period > 0)))
    stage.other_costs += -stage.rate * stage.paid


def borrowing(stage):
    stage.cash.setlb(-0.3)


def shorting(stage):
    for holding in stage.holding.values():
        holding.domain, holding.bounds = pyo.Reals, (-0.2, None)


def budget(stage):
    bought = stage.carry("bought")
    stage.adds_up = pyo.Constraint(expr=bought.after == bought.before + 100 * sum(stage.buy.values()))
    stage.budget = pyo.Constraint(expr=bought.after <= 60)


def within_budget(nodes):
    parent, count = nodes.data.tree.parent, nodes.cash.shape[0]
    ancestry = np.eye(count)
    for node in range(1, count):
        ancestry[node] += ancestry[parent[node]]
    return [ancestry @ cp.sum(nodes.buy, axis=1) <= 0.6]


def dislike(stage):
    stage.dislike = pyo.Objective(expr=0.01 * stage.holding["A"], sense=pyo.minimize)


def one_asset_today(stage):
    if stage.period == 0:
        stage.held = pyo.Var(stage.assets, within=pyo.Binary)
        stage.if_held = pyo.Constraint(stage.assets, rule=lambda _, a: stage.holding[a] <= stage.held[a])
        stage.one = pyo.Constraint(expr=sum(stage.held.values()) <= 1)


def shorting_where_it_pays(stage):
    """An edit that differs by node: A may be short only where its mean return is below 5%."""
    if sum(outcome.probability * outcome.returns["A"] for outcome in stage.outcomes) < 0.05:
        stage.holding["A"].setlb(-0.2)


def short_only_where_it_pays(nodes):
    tree = nodes.data.tree
    mean = np.bincount(tree.parent[1:], tree.probability[1:] * tree.returns[1:, 0])
    may_be_short = np.outer(mean < 0.05, np.arange(len(tree.assets)) == 0)
    return [nodes.holding >= -0.2 * may_be_short]


def limited_shorting(stage):
    """Limits of 0 and 1, and one beyond, which bind only because of the shorting that is allowed after them."""
    Limits(min_weight={"A": 0}, max_weight=1, min_cash=-0.1)(stage)
    shorting(stage)


def within_limits_of_shorting(nodes):
    total = invested(nodes)
    return [nodes.holding[:, 0] >= 0, nodes.holding <= total[:, None], nodes.cash >= -0.1 * total]


RULES = {
    "max_weight": Rule(Limits(max_weight=0.4), lambda n: [n.holding <= 0.4 * invested(n)[:, None]]),
    "min_cash": Rule(Limits(min_cash=0.3), lambda n: [n.cash >= 0.3 * invested(n)]),
    "min_weight": Rule(Limits(groups={"g": Group(["A"], 0.1)}), lambda n: [n.holding[:, 0] >= 0.1 * invested(n)]),
    "turnover": Rule(
        Limits(max_weight=0.7, max_turnover=0.3),
        lambda n: [n.holding <= 0.7 * invested(n)[:, None], cp.sum(n.buy + n.sell, axis=1) <= 0.3 * decided(n)],
    ),
    "floor": Rule(wealth_floor, lambda n: [decided(n) >= 0.8]),
    "income": Rule(income, extras=Extras(income=0.2)),
    "borrowing": Rule(borrowing, extras=Extras(borrow=0.3)),
    "shorting": Rule(shorting, extras=Extras(short=0.2)),
    "shorting by node": Rule(shorting_where_it_pays, short_only_where_it_pays, Extras(short=0.2)),
    "limited shorting": Rule(limited_shorting, within_limits_of_shorting, Extras(short=0.2)),
    "budget": Rule(budget, within_budget),
    "dislike": Rule(dislike, extras=Extras(dislike=0.01)),
    "integer": Rule(one_asset_today),
}


def draw_options(random, kind, periods):
    methods = ["ph-adp", "ph-adp", "adp"] + {"tree": ["ef", "ph"], "small lattice": ["ef"], "long lattice": []}[kind]
    return Options(
        method=str(random.choice(methods)),
        gap_bp=float(periods if kind == "long lattice" else 1) * random.choice([1, 1, 1, 30]),
        value_function=str(random.choice(["cuts", "cuts", "plain-cuts"])),
        hedged_periods=2 if kind == "tree" and random.random() < 0.2 else 1,
        paths=64,
        seed=int(random.integers(1000)),
    )


def draw(seed, solver="highs"):
    random = np.random.default_rng([seed, 10])
    kind = random.choice(["tree", "small lattice", "long lattice"], p=[0.54, 0.42, 0.04])
    scenarios, wealth = draw_scenarios(random, kind), 10.0 ** random.choice([2, 5, 9])
    utility, built_in = draw_utility(random, kind, wealth)
    name = "none" if kind == "long lattice" or random.random() < 0.35 else random.choice(list(RULES))
    if name == "dislike":
        utility = built_in = LogUtility()
    rule = RULES.get(name, Rule())._replace(call=(str(name),))

    cost, interest = 0.0 if kind == "long lattice" else random.choice([0, 0.002, 0.02]), random.choice([0, 0.02])
    shares = wealth * random.dirichlet(np.ones(len(scenarios.assets) + 1))
    affordable = wealth * (1 - cost) / ((1 + interest) ** -np.arange(1.0, scenarios.periods + 1)).sum()
    flow = random.choice([-0.95, -0.95, -0.5, 0, 0, 0.2, 2, 20])
    problem = Problem(
        scenarios=scenarios,
        utility=utility,
        of="final_wealth" if isinstance(utility, MeanCVaR) or random.random() < 0.6 else "wealth",
        holdings=dict(zip(scenarios.assets, shares, strict=False)),
        cash=shares[-1],
        cash_flows=flow * (affordable if flow < 0 else wealth),
        buy_cost=cost,
        sell_cost=cost,
        period="year",
        risk_free=interest,
        edits=[rule.edit] if rule.edit else [],
    )
    if seed % 8 == 0 and kind != "long lattice" and name != "dislike":
        utility, built_in = draw_subsistence(random, problem)
        problem = dataclasses.replace(problem, utility=utility)
    options = dataclasses.replace(draw_options(random, kind, scenarios.periods), solver=solver)
    earlier = dataclasses.replace(draw_options(random, kind, 1), max_iterations=2) if random.random() < 0.2 else None
    label = (
        f"{kind} of {scenarios.periods}, {built_in!r}{'' if utility is built_in else ' as custom'} of {problem.of}, "
        f"flow {flow}, cost {cost}, rule {name}, "
        f"{options.method}/{options.hedged_periods} with {options.value_function} "
        f"to {options.gap_bp} bp{f', after {earlier.method} with {earlier.value_function}' if earlier else ''}"
    )
    return Case(label, problem, built_in, rule, options, earlier)


def optimum_of(case):
    """A function of today's holdings, or of None for the best; and the reference's own relative error."""
    problem, utility, rule = case.problem, case.utility, case.rule
    if problem.periods > 7:
        grid = Grid(problem, utility.risk_aversion, isinstance(utility, ExponentialUtility))
        return lambda today: grid.optimum(None if today is None else today / problem.wealth), 5e-5

    def optimum(today):
        if rule.edit is not one_asset_today or today is not None:
            return reference.optimum(problem, rule.constraints, rule.extras, today, utility)
        others = 1 - np.eye(len(problem.assets))
        found = [reference.optimum(problem, lambda n, o=o: [n.holding[0] @ o == 0], utility=utility) for o in others]
        return max((value for value in found if value is not None), default=None)

    return optimum, 3e-6


def plan_of(case, result):
    """A small lattice's policy as a plan for its tree, by asking it at every node."""
    if result.plan is not None:
        return result.plan
    data, problem, rows, bought = reference.plain_data(case.problem), case.problem, [], []
    assets, carried = len(problem.assets), case.rule.carried(data)
    for node, parent in enumerate(data.tree.parent[: data.tree.decisions]):
        held = data.held if node == 0 else rows[parent][:assets] * data.growth[node]
        cash = problem.cash if node == 0 else rows[parent][assets] * data.interest[node] + data.flows[node]
        states = {name: values[node] for name, values in carried.items()}
        states |= {"bought": bought[parent] if node else 0.0} if case.rule.edit is budget else {}
        holdings = pd.Series(held, problem.assets)
        trades = result.policy.trades(int(data.depth[node]), holdings, cash, states, data.markov[node])
        rows.append(np.r_[held, cash, 0][: len(trades)] + trades.to_numpy())
        rows[-1][np.abs(rows[-1]) < 1e-12 * max(problem.wealth, abs(cash) + held.sum())] = 0
        bought.append(states.get("bought", 0) + 100 * np.maximum(trades.iloc[:assets], 0).sum() / problem.wealth)
    return pd.DataFrame(rows, data.tree.names[: len(rows)], trades.index)


def run(case):
    with tempfile.TemporaryDirectory() as folder:
        checkpoint = case.earlier and Path(folder) / "checkpoint.npz"
        if case.earlier:
            solve(case.problem, case.earlier, checkpoint=checkpoint)
        return solve(case.problem, case.options, checkpoint=checkpoint, resume=bool(case.earlier))


class Stalled(Exception):
    """The run said that it missed its target, where the docs allow that. Its value and its bound are right."""


def may_stall(case, best):
    """With integers, the bound from multipliers need not meet the optimum. At the edge, `ph` alone may crawl.

    Spending goes right up to any edge that rules set.
    """
    options, problem = case.options, case.problem
    if case.rule.edit is one_asset_today and options.method == "ph-adp":
        return min(options.hedged_periods, problem.periods) > 1
    at_the_edge = problem.cash_flows != "pay" and -problem.cash_flows * problem.periods > 0.9 * problem.wealth
    at_the_edge |= problem.of == "spending" and (bool(problem.edits) or best * problem.periods < 0.05)
    return options.method == "ph" and (case.rule.edit is one_asset_today or at_the_edge)


def check(case):
    """Raises if the answer is wrong. Returns what today's trades lose, in bp of today's wealth; None if infeasible."""
    problem, (optimum, error) = case.problem, optimum_of(case)
    best = optimum(None)
    try:
        result = run(case)
    except Infeasible:
        assert best is None or best <= case.utility.floor + 1e-5, "it was called infeasible"  # a floor has no utility
        return None
    assert best is not None, "it is infeasible"
    value, bound, slack = result.certainty_equivalent, result.history["bound"].iloc[-1], error * max(abs(best), 1)
    converged = result.status == "converged"
    assert converged or may_stall(case, best), f"it ended at {result.status}, with a gap of {result.gap_bp} bp"
    assert -0.01 <= result.gap_bp <= (case.options.gap_bp if converged else np.inf), f"the gap is {result.gap_bp}"
    assert bound >= best - slack, f"the bound {bound} is below the optimum {best}"
    assert value + abs(value) * result.gap_bp / 1e4 >= best - slack, f"the value {value} is too far below {best}"
    if problem.periods <= 7:
        plan = plan_of(case, result)
        wealth, data = reference.replay(problem, plan, case.rule.extras)[0], reference.plain_data(problem)
        lost = case.rule.extras.dislike * data.reach[: len(plan)] @ plan["A"] / problem.wealth
        replayed = reference.certainty_equivalent(problem, wealth, case.utility, lost, reference.spending_of(plan))
        assert abs(replayed - value) <= 1e-7 * max(abs(value), 1), f"the value is {replayed}, and not {value}"
        if case.rule.constraints:
            missed = reference.violation(problem, plan, case.rule.constraints, case.rule.extras)
            assert missed <= 1e-6 * max(wealth.max() / problem.wealth, 1), f"a rule is missed by {missed}"
    else:
        assert value <= best + slack + abs(best) * result.gap_bp / 1e4, f"the value {value} is above {best}"
        for returns in problem.scenarios.returns[0]:
            cash = result.first_stage["cash"] * (1 + problem.risk_free) + problem.cash_flows
            result.policy.trades(1, result.first_stage[:-1] * (1 + returns), cash)
    if not converged:
        raise Stalled
    check_never_trading(case, result, best, slack)
    return check_todays_trades(case, result, optimum, best, slack)


def check_never_trading(case, result, best, slack):
    """Without rules it is one more policy, so it cannot beat the best."""
    held = result.outlook.never_trading
    if not case.problem.edits:
        most = best + slack + 4 * held.standard_error
        assert held.certainty_equivalent <= most, f"never trading is worth {held}, and the optimum {best}"


def check_todays_trades(case, result, optimum, best, slack):
    given = optimum(np.append(result.first_stage.to_numpy()[:-1], [] if result.spending is None else result.spending))
    assert given is not None, "today's trades lead to a broken rule"
    # Today's wealth is worth at least what it would be as a share of all money that is paid in.
    problem = case.problem
    flow = problem.scenarios.outcomes(0).returns[:, -2].mean() if problem.cash_flows == "pay" else problem.cash_flows
    paid_in = 1 + max(flow, 0) * problem.periods / problem.wealth
    spread_over = problem.periods + 1 if problem.of == "spending" else 1
    regret = 1e4 * max(best - given - slack, 0) / max(abs(best) / paid_in, 1 / spread_over)
    assert regret <= REGRET_BP, f"today's trades lose {regret:.1f} bp of today's wealth"
    return regret


def draw_sampled(seed):
    """A lattice that is just too large to be valued exactly by the solver, and small enough to be by the check."""
    random = np.random.default_rng([seed, 95])
    (periods, count), assets = [(7, 4), (5, 8), (4, 15)][random.integers(3)], int(random.integers(1, 4))
    drawn = [outcomes(random, count, assets, random.choice([0.1, 0.3])) for _ in range(periods)]
    cost = random.choice([0.002, 0.02])
    problem = Problem(
        scenarios=Lattice(tuple("ABC"[:assets]), *map(tuple, zip(*drawn, strict=True))),
        utility=random.choice([PowerUtility, ExponentialUtility])(float(random.choice([2, 5, 10, 25]))),
        of=str(random.choice(["wealth", "final_wealth"])),
        cash=100,
        cash_flows=random.choice([-95 / periods, -50 / periods, 0, 20, 200]),
        buy_cost=cost,
        sell_cost=cost,
    )
    method, gap_bp = str(random.choice(["adp", "ph-adp"])), periods * random.choice([1.0, 10.0])
    label = f"{periods} × {count}, {problem.utility!r} of {problem.of}, flow {problem.cash_flows:g}, {method}"
    return Case(label, problem, problem.utility, Rule(), Options(method=method, gap_bp=gap_bp, seed=seed), None)


def limit_holds(case):
    """Whether the gap that a converged run reports covers the true one, by following its policy along every path."""
    problem, lattice, result = case.problem, case.problem.scenarios, run(case)
    assert result.status == "converged" and result.standard_error is not None
    taken = np.indices([len(p) for p in lattice.probabilities]).reshape(lattice.periods, -1)
    chance = np.prod([p[k] for p, k in zip(lattice.probabilities, taken, strict=True)], axis=0)
    paths = np.stack([r[k] for r, k in zip(lattice.returns, taken, strict=True)], axis=1)
    try:
        wealth = result.policy.simulate(paths).to_numpy()[:, 1 if problem.of == "wealth" else -1 :] / problem.wealth
    except Infeasible:  # a policy that cannot go on along some path has no value, so the limit has failed
        return False
    weights, aversion = chance[:, None] / wealth.shape[1], problem.utility.risk_aversion
    if isinstance(problem.utility, ExponentialUtility):
        true = -logsumexp(-aversion * wealth, b=weights) / aversion
    else:
        true = np.exp(logsumexp((1 - aversion) * np.log(wealth), b=weights) / (1 - aversion))
    return bool(1e4 * (result.history["bound"].iloc[-1] / true - 1) <= result.gap_bp + 0.01)
