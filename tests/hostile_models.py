"""Hostile models of an analyst's own: outputs, added utility terms, a horizon, uneven periods and more, in any mix.

A `Design` says which features a model has. `as_edits` states them for hedgetree, and `in_cvxpy` states them again.
"""

import dataclasses
from types import SimpleNamespace
from typing import NamedTuple

import cvxpy as cp
import hostile
import hostile_plans
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import reference
import scipy.sparse as sparse
from hedgetree.drivers import Infeasible
from hedgetree.models import (
    ExponentialUtility,
    Limits,
    LinearUtility,
    LogUtility,
    PiecewiseUtility,
    PowerUtility,
    Problem,
)

SIZES, IMPACTS = [0, 0.05, 0.2, 100], [0, 0.0005, 0.005, 10]  # the corners of a convex cost of trading A


class Term(NamedTuple):
    """weight × utility(amount), where the amount is "wealth", or "cash" plus a tenth of initial wealth."""

    amount: str
    utility: object
    built_in: object  # the built-in utility that a custom one equals
    weight: float
    where: str  # "always", "later", "horizon", or the name of a Markov state


class Design(NamedTuple):
    owed: float = 0.0  # a liability, of which a tenth is paid at each decision; a sponsor may then contribute
    price: float = 1.3  # of a contribution
    penalty: float = 0.0  # on the final shortfall
    final_worth: float = 0.0  # of each unit of final wealth
    final_floor: float | None = None
    fee: float = 0.0  # a constant cost at each decision, which can take the objective below any utility
    terms: tuple = ()
    wary_in: str | None = None  # the Markov state in which A is capped
    caps: tuple | None = None  # on each weight, by period
    max_cash: float | None = None
    locked: bool = False
    impact: bool = False


class Case(NamedTuple):
    label: str
    problem: Problem
    utility: object
    design: Design
    options: object
    earlier: object
    combine: object = lambda data, parts, rules: cp.sum(parts)  # makes the objective, and may add rules


def as_edits(design):
    """The keywords of a Problem."""

    def add_terms(block, places, amounts):
        for term in design.terms:
            if term.where in places or (term.where in "xyz" and "later" in places and term.where == block.markov_state):
                block.add_utility(amounts[term.amount], term.utility, term.weight)

    def edit(stage):
        stage.report("wealth before", stage.wealth)
        stage.fee = pyo.Objective(expr=design.fee + 0 * stage.cash, sense=pyo.minimize)
        if design.owed:
            owed = stage.carry("owed", design.owed, growth="wages")
            stage.paid = pyo.Constraint(expr=owed.after == 0.9 * owed.before)
            stage.contribution = pyo.Var(bounds=(0, 0.03 * stage.length))
            stage.other_costs += 0.1 * owed.before - stage.contribution
            stage.cost = pyo.Objective(expr=design.price * stage.contribution, sense=pyo.minimize)
            stage.report("contribution", stage.contribution)
            stage.report("funding", stage.wealth, per=owed.before)
        if design.wary_in and stage.markov_state == design.wary_in:
            stage.wary = pyo.Constraint(expr=stage.holding["A"] <= 0.2 * stage.wealth)
        if design.impact:
            stage.traded, stage.impact = pyo.Var(bounds=(0, SIZES[-1])), pyo.Var()
            stage.is_traded = pyo.Constraint(expr=stage.traded == stage.buy["A"] + stage.sell["A"])
            stage.curve = pyo.Piecewise(stage.impact, stage.traded, pw_pts=SIZES, f_rule=IMPACTS, pw_constr_type="LB")
            stage.other_costs += stage.impact
        places = ["always", "later"] if stage.period else ["always"]
        add_terms(stage, places, {"wealth": stage.wealth, "cash": stage.cash + 0.1})

    def edit_horizon(horizon):
        horizon.shortfall = pyo.Var(within=pyo.NonNegativeReals)
        owed = horizon.carried["owed"] if design.owed else 1
        horizon.falls_short = pyo.Constraint(expr=horizon.shortfall >= owed - horizon.wealth)
        score = design.final_worth * horizon.wealth - design.penalty * horizon.shortfall
        horizon.score = pyo.Objective(expr=score, sense=pyo.maximize)
        if design.final_floor is not None:
            horizon.floor = pyo.Constraint(expr=horizon.wealth >= design.final_floor)
        add_terms(horizon, ["horizon"], {"wealth": horizon.wealth, "cash": horizon.cash_before + 0.1})
        horizon.report("surplus", horizon.wealth - owed)

    limits = {"max_weight": design.caps and list(design.caps), "max_cash": design.max_cash}
    limits = Limits(**{name: limit for name, limit in limits.items() if limit}, locked=["A"] * design.locked)
    at_the_horizon = [design.penalty, design.final_worth, design.final_floor]
    at_the_horizon += [term.where == "horizon" for term in design.terms]
    return {"edits": [limits, edit], "horizon_edits": [edit_horizon] * any(at_the_horizon)}


def plain_data(problem):
    """`reference.plain_data`, with periods of different lengths. Flows are in multiples of initial wealth."""
    data = reference.plain_data(problem)
    lengths = np.array(problem.lengths or [1] * data.periods, float)
    past = np.r_[0, lengths][data.depth]  # by node, the length of the period that ends there
    data.decisions = int((data.depth < data.periods).sum())
    data.coming = lengths[data.depth[: data.decisions]]

    def gross(rate):
        return 1 + data.column[rate] if isinstance(rate, str) else (1 + rate) ** past

    data.growth = (1 + data.tree.returns[:, : len(data.held)]) / gross(problem.inflation)[:, None]
    data.interest, data.flows = gross(problem.risk_free) / gross(problem.inflation), data.flows * past / data.wealth
    discounted = data.reach * problem.discount ** np.r_[0, lengths.cumsum()][data.depth]
    is_last, spends = data.depth == data.periods, problem.of == "spending"
    data.of_wealth = discounted * {"wealth": past, "final_wealth": is_last}.get(problem.of, problem.bequest * is_last)
    data.of_spending = discounted[: data.decisions] * data.coming * spends
    return data


def utility_of(utility, amounts, initial):
    if isinstance(utility, LinearUtility):
        return amounts
    if isinstance(utility, ExponentialUtility):
        return -cp.exp(-utility.risk_aversion * amounts)
    if isinstance(utility, PiecewiseUtility):
        money, values = np.array(utility.points).T
        slopes = np.diff(values) / np.diff(money)
        return cp.min(cp.vstack([values[k] + slopes[k] * (initial * amounts - money[k]) for k in range(2)]), axis=0)
    power = 1 - utility.risk_aversion
    return (cp.power(amounts, power) - 1) / power if power else cp.log(amounts)


def owed_by_node(case, data):
    growth = 0.9 * (1 + data.column["wages"])
    return reference.along_paths(data, case.design.owed, lambda earlier, node: earlier * growth[node])


def in_cvxpy(case, data, plan):
    """The objective, the rules, and what each decision must waste. `plan` has variables or constants by decision."""
    problem, design, count, parents = case.problem, case.design, data.decisions, data.tree.parent[1:]
    before = cp.vstack([data.held[None] / data.wealth, cp.multiply(data.growth[1:], plan.holding[parents])])
    cash_before = cp.multiply(data.interest[1:], plan.cash[parents]) + data.flows[1:]
    cash_before = cp.hstack([[problem.cash / data.wealth], cash_before])
    wealth, invested = cp.sum(before, axis=1) + cash_before, cp.sum(plan.holding, axis=1) + plan.cash
    buy, sell = plan.trades(plan.holding - before[:count])
    owed, markov = owed_by_node(case, data), np.array([name or "" for name in data.markov])

    left = cash_before[:count] + sell @ (1 - data.sell) - buy @ (1 + data.buy) + plan.contribution - 0.1 * owed[:count]
    wasted = left - cp.multiply(data.coming, plan.spending) - plan.cash
    rules = [plan.holding >= 0, plan.cash >= 0, plan.holding == before[:count] + buy - sell, sell <= before[:count]]
    rules += [plan.contribution >= 0, plan.contribution <= 0.03 * data.coming * bool(design.owed)]
    rules += [plan.spending >= 0, plan.spending == 0][: 1 + (problem.of != "spending")]
    if design.impact:
        slopes, traded = np.diff(IMPACTS) / np.diff(SIZES), buy[:, 0] + sell[:, 0]
        rules += [wasted >= IMPACTS[k] + slope * (traded - SIZES[k]) for k, slope in enumerate(slopes)]
    if problem.of == "spending" and not problem.bequest:
        rules.append(wealth[count:] >= 0)
    if design.final_floor is not None:
        rules.append(wealth[count:] >= design.final_floor)
    if len(wary := np.flatnonzero(markov[:count] == design.wary_in)):
        rules.append(plan.holding[wary, 0] <= 0.2 * wealth[wary])
    if design.caps:
        rules.append(plan.holding <= cp.multiply(np.array(design.caps)[data.depth[:count]], invested)[:, None])
    if design.max_cash:
        rules.append(plan.cash <= design.max_cash * invested)
    if design.locked:
        rules += [buy[:, 0] == 0, sell[:, 0] == 0]

    def expected(utility, weights, amounts):
        """Each node's part of the objective, which includes the node's probability."""
        if not (len(rows := np.flatnonzero(weights)) and utility):
            return 0
        by_node = sparse.csr_array((weights[rows], (rows, np.arange(len(rows)))), (len(data.depth), len(rows)))
        return by_node @ utility_of(utility, amounts[rows], data.wealth)

    parts = expected(case.utility, data.of_wealth, wealth) + expected(case.utility, data.of_spending, plan.spending)
    shortfall = cp.pos((owed[count:] if design.owed else 1) - wealth[count:])
    final = design.final_worth * wealth[count:] - design.penalty * shortfall
    parts += cp.multiply(data.reach, cp.hstack([-design.price * plan.contribution - design.fee, final]))
    is_last, later = data.depth == data.periods, (data.depth > 0) & (data.depth < data.periods)
    amounts = {"wealth": wealth, "cash": cp.hstack([plan.cash, cash_before[count:]]) + 0.1}
    for term in design.terms:
        where = {"always": ~is_last, "later": later, "horizon": is_last}.get(term.where, later & (markov == term.where))
        parts += expected(term.built_in, term.weight * data.reach * where, amounts[term.amount])
    objective = case.combine(data, parts, rules)
    return SimpleNamespace(objective=objective, rules=rules, wasted=wasted, wealth=wealth, owed=owed)


def optimum(case):
    """The optimal objective, or None if there is no policy."""
    data = plain_data(case.problem)
    size = data.decisions, len(data.held)
    plan = SimpleNamespace(**{name: cp.Variable(size[0]) for name in ("cash", "spending", "contribution")})
    plan.holding, plan.trades = cp.Variable(size), lambda _: [cp.Variable(size, nonneg=True) for _ in range(2)]
    stated = in_cvxpy(case, data, plan)
    model = cp.Problem(cp.Maximize(stated.objective), stated.rules + [stated.wasted == 0] * (not case.design.impact))
    if (best := reference.value_of(model)) is None or not isinstance(case.utility, PowerUtility):
        return best
    # If the rules leave nothing, then Clarabel gives a finite optimum where the true one is −inf.
    amounts = np.r_[stated.wealth.value[data.of_wealth > 0], plan.spending.value[data.of_spending > 0]]
    return None if case.utility.risk_aversion >= 1 and amounts.min() < 1e-7 else best


def plan_of(case, data, result):
    """The result's plan, or its policy as a plan, by asking that policy at every node."""
    if result.plan is not None:
        return result.plan
    problem, rows, assets, owed = case.problem, [], len(data.held), owed_by_node(case, data)
    for node, parent in enumerate(data.tree.parent[: data.decisions]):
        held = rows[parent][:assets] * data.growth[node] if node else data.held
        cash = rows[parent][assets] * data.interest[node] + data.wealth * data.flows[node] if node else problem.cash
        states = {"owed": owed[node]} if case.design.owed else {}
        holdings = pd.Series(np.maximum(held, 0), problem.assets)
        trades = result.policy.trades(int(data.depth[node]), holdings, cash, states, data.markov[node])
        rows.append(np.r_[held, cash, np.zeros(len(trades) - assets - 1)] + trades.to_numpy())
    return pd.DataFrame(rows, columns=trades.index)


def replay(case, result):
    """Check that the result's decisions keep every rule, and that its outputs are theirs. Returns their objective."""
    data = plain_data(case.problem)
    table = plan_of(case, data, result)
    money = table.reindex(columns=["cash", "spending", "contribution"], fill_value=0) / data.wealth
    plan = SimpleNamespace(**{name: cp.Constant(column.to_numpy()) for name, column in money.items()})
    plan.holding = cp.Constant(table[list(case.problem.assets)].to_numpy() / data.wealth)
    plan.trades = lambda net: (cp.pos(net), cp.neg(net))
    stated = in_cvxpy(case, data, plan)
    wealth, count = stated.wealth.value, data.decisions
    missed = max(np.max(rule.violation()) for rule in [*stated.rules, stated.wasted >= 0])
    assert missed <= 1e-6 * max(wealth.max(), 1), f"a rule is missed by {missed}"

    assert np.allclose(table["wealth before"] / data.wealth, wealth[:count], atol=1e-7), "an output is wrong"
    assert result.outputs["wealth before"] == table["wealth before"].iloc[0]
    means = np.bincount(data.depth, data.reach * wealth)
    if result.exact:  # otherwise the outlook is a sample
        assert np.allclose(result.outlook.outputs["wealth before"]["mean"] / data.wealth, means[:-1], atol=1e-6)
        assert np.allclose(result.outlook.wealth["mean"] / data.wealth, means, atol=1e-6), "the outlook is wrong"
    if case.design.owed:
        assert np.allclose(table["funding"], (wealth / stated.owed)[:count], atol=1e-6), "a ratio is wrong"
    if case.problem.horizon_edits and result.exact:
        surplus = data.reach[count:] @ (wealth - (stated.owed if case.design.owed else 1))[count:]
        assert abs(result.outlook.outputs["surplus"]["mean"][data.periods] / data.wealth - surplus) < 1e-6
    return float(stated.objective.value)


def check(case, optimum=optimum, replay=replay):
    """Raises if the answer is wrong. Returns None if the problem is infeasible, and otherwise 0."""
    best = optimum(case)
    try:
        result = hostile.run(case)
    except Infeasible:
        assert best is None, "it was called infeasible"
        return None
    assert best is not None, "it is infeasible"
    slack, converged = 3e-6 * max(abs(best), 1), result.status == "converged"
    assert converged or case.options.method == "ph", f"it ended at {result.status}, with a gap of {result.gap_bp} bp"
    assert result.bound >= best - slack, f"the bound {result.bound} is below the optimum {best}"
    replayed = replay(case, result)
    assert abs(replayed - result.objective) <= slack, f"the value is {replayed}, and not {result.objective}"
    assert -0.01 <= result.gap_bp <= (case.options.gap_bp if converged else np.inf), f"the gap is {result.gap_bp}"
    if result.certainty_equivalent is None:
        assert best - result.objective <= result.gap_bp / 1e4 + slack, "the gap does not reach the optimum"
    if not converged:
        raise hostile.Stalled
    return 0.0


def draw_utility(random, wealth):
    """A utility, and the built-in one that equals it."""
    gamma = float(random.choice([0.5, 2, 3, 5]))
    piecewise = PiecewiseUtility([[0, -gamma], [0.9 * wealth, 0], [2 * wealth, 0.3]])
    utilities = [PowerUtility(gamma), PowerUtility(gamma), LogUtility(), ExponentialUtility(gamma), piecewise]
    utility = [*utilities, LinearUtility()][random.integers(6)]
    return hostile.as_custom("saturating", PowerUtility(gamma)) if random.random() < 0.1 else (utility, utility)


def draw_design(random, utilities, periods, wealth):
    def sometimes(chance, *values, otherwise=0.0):
        return values[random.integers(len(values))] if random.random() < chance else otherwise

    terms = [
        Term(
            str(random.choice(["wealth", "cash"])),
            *(utilities if utilities[0] and random.random() < 0.5 else draw_utility(random, wealth)),
            float(random.choice([0.001, 0.05, 1, 20])),
            str(random.choice(["always", "later", "horizon", "horizon", "x"])),
        )
        for _ in range(random.choice([0, 0, 1, 1, 2, 3]))
    ]
    return Design(
        owed=sometimes(0.5, 0.5, 1.05),
        price=float(random.choice([0.5, 1.3, 5])),
        penalty=sometimes(0.4, 0.3, 4.0),
        final_worth=sometimes(0.15, 0.01, 1.0) if utilities[0] else 1.0,
        final_floor=sometimes(0.2, 0.3, 0.7, otherwise=None),
        fee=sometimes(0.15, 0.01, 3.0, -3.0),
        terms=tuple(terms),
        wary_in=sometimes(0.5, "x", "y", otherwise=None),
        caps=sometimes(0.3, tuple(random.uniform(0.35, 1, periods).tolist()), otherwise=None),
        max_cash=sometimes(0.2, 0.3, 0.6, otherwise=None),
        locked=random.random() < 0.1,
        impact=random.random() < 0.25,
    )


def draw(seed, solver="highs"):
    random = np.random.default_rng([seed, 22])
    kind, wealth = random.choice(["tree", "small lattice", "Markov lattice"]), 10.0 ** random.choice([2, 5, 9])
    scenarios = hostile_plans.draw_scenarios(random, kind, random.choice([-0.1, 0.5]) * wealth)
    utilities = (None, None) if random.random() < 0.25 else draw_utility(random, wealth)
    of = str(random.choice(["spending", "wealth", "final_wealth"])) if utilities[0] else "wealth"
    design = draw_design(random, utilities, scenarios.periods, wealth)
    shares, cost = wealth * random.dirichlet(np.ones(len(scenarios.assets) + 1)), random.choice([0, 0.002, 0.02])
    problem = Problem(
        scenarios=scenarios,
        utility=utilities[0],
        of=of,
        holdings=dict(zip(scenarios.assets, shares, strict=False)),
        cash=shares[-1],
        cash_flows=["pay", 0, 0, -0.03 * wealth][random.integers(4)],
        buy_cost=cost,
        sell_cost=cost,
        period="year",
        risk_free=["bills", 0.02][random.integers(2)],
        inflation=["cpi", 0.03, 0][random.integers(3)],
        discount=random.choice([1, 0.9]) if utilities[0] and of != "final_wealth" else 1,
        bequest=random.choice([0, 1, 20]) if of == "spending" else 0,
        lengths=random.choice([0.5, 1, 2, 4], scenarios.periods).tolist() if random.random() < 0.5 else None,
        **as_edits(design),
    )
    options = hostile.draw_options(random, "tree" if kind == "tree" else "small lattice", scenarios.periods)
    options = dataclasses.replace(options, solver=solver)
    earlier = dataclasses.replace(options, max_iterations=2, method="adp") if random.random() < 0.2 else None
    features = {name: value for name, value in design._asdict().items() if value and name not in ("terms", "caps")}
    terms = [f"{term.weight:g} × {term.built_in!r} of {term.amount} {term.where}" for term in design.terms]
    label = (
        f"{kind} of {problem.lengths or scenarios.periods}, {utilities[1]!r} of {of}, {features}, {terms}, "
        f"{options.method}/{options.hedged_periods} with {options.value_function} to {options.gap_bp} bp"
    )
    return Case(label, problem, utilities[1], design, options, earlier)
