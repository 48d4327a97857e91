"""Hostile plans with accounts, incomes, tax and survival, mixed with limits, loans, a horizon and uneven periods.

`in_cvxpy` states each plan again. Unlike hedgetree, it holds every account by itself and has no household totals.
"""

import dataclasses
from types import SimpleNamespace
from typing import NamedTuple

import cvxpy as cp
import hostile
import hostile_models
import hostile_plans
import numpy as np
import pandas as pd
import pyomo.environ as pyo
import reference
from hedgetree.models import Account, Income, Limits, Problem, Tax


class Design(NamedTuple):
    cap: float | None = None  # on each asset's weight in the household
    loan: float = 0.0  # the most that may be borrowed
    widowed_in: str | None = None  # the Markov state in which brackets are half as wide, and the first income halves
    most_income: float | None = None  # a cap on ordinary income
    final_floor: float | None = None


def as_edits(design, tax):
    def edit(stage):
        stage.cash.setlb(-design.loan)
        if design.widowed_in and stage.markov_state == design.widowed_in:
            for name in list(getattr(stage, "incomes", ()))[:1]:
                stage.incomes[name] *= 0.5
            if tax:
                halved = [(start / 2, rate) for start, rate in tax.brackets]
                stage.tax_rules = dataclasses.replace(tax, brackets=halved, deduction=tax.deduction / 2)
        if design.most_income and tax:
            stage.most_income = pyo.Constraint(expr=stage.ordinary_income <= design.most_income)

    def edit_horizon(horizon):
        horizon.floor = pyo.Constraint(expr=horizon.wealth >= design.final_floor)

    limits = [Limits(max_weight=design.cap)] if design.cap else []
    return {"edits": [*limits, edit], "horizon_edits": [edit_horizon] * (design.final_floor is not None)}


def plain_data(problem):
    """`hostile_models.plain_data`, with a row of `money` for each account, and with survival in the weights."""
    accounts = [problem, *problem.accounts.values()]
    money = np.array([np.append(reference.per_asset(x.holdings, problem.assets), x.cash) for x in accounts])
    pooled = dataclasses.replace(problem, accounts={}, holdings={}, cash=money.sum())
    data, periods = hostile_models.plain_data(pooled), problem.periods
    data.money, data.lengths = money / data.wealth, np.array(problem.lengths or [1] * periods, float)
    lives = np.array(problem.survival[:periods]) if np.ndim(problem.survival) else problem.survival**data.lengths
    alive = np.cumprod([1, *lives])
    discounted = data.reach * problem.discount ** np.r_[0, data.lengths.cumsum()][data.depth]
    ends_here = np.r_[0, alive[:-2] - alive[1:-1], alive[-2]][data.depth]
    data.of_spending *= alive[data.depth[: data.decisions]]
    at_the_end = discounted * ends_here * (problem.bequest if problem.of == "spending" else 1)
    data.of_wealth = data.of_wealth * alive[data.depth] if problem.of == "wealth" else at_the_end
    rate = problem.inflation
    rise = 1 + data.column[rate] if isinstance(rate, str) else (1 + rate) ** np.r_[0, data.lengths][data.depth]
    data.purchasing_power = reference.along_paths(data, 1, lambda earlier, node: earlier / rise[node])
    return data


def mean_of_last_period(data, by_node):
    """By decision: the mean of some figures over the period that has just ended, or today over the first period."""
    return np.bincount(data.depth, data.reach * by_node)[np.maximum(data.depth[: data.decisions], 1)]


def by_decision(data, value):
    return np.array(value)[data.depth[: data.decisions]] if np.ndim(value) else np.full(data.decisions, value)


def incomes_of(case, data):
    """By decision: the money received, and the part of that which is taxed."""
    count, received, taxed = data.decisions, 0, 0
    depth, is_widowed = data.depth[:count], np.array(data.markov[:count]) == (case.design.widowed_in or "nowhere")
    for number, income in enumerate(case.problem.incomes.values()):
        if isinstance(income.amount, str):
            series = data.column[income.amount]
            amount = np.where(depth, series[:count], mean_of_last_period(data, series))
        else:
            amount = by_decision(data, income.amount) * (1 if income.indexed else data.purchasing_power[:count])
        amount = amount * (depth >= income.start) * (depth <= (np.inf if income.until is None else income.until))
        amount = amount * data.coming / data.wealth * np.where(is_widowed & (number == 0), 0.5, 1)
        received, taxed = received + amount, taxed + income.taxed * amount
    return received, taxed, is_widowed


def in_cvxpy(case, data, plans, spending):
    """`plans` has variables or constants for each account, with the taxable one first."""
    problem, design, count, parents = case.problem, case.design, data.decisions, data.tree.parent[1:]
    tax, rules, wealth, heirs = problem.tax or Tax(), [spending >= 0], 0, 0
    received, income, is_widowed = incomes_of(case, data)
    accounts = [None, *problem.accounts.values()]
    exempt = [plan for plan, account in zip(plans[1:], accounts[1:], strict=True) if account.kind == "exempt"]
    left = received - cp.multiply(data.coming, spending)
    for plan, account, today in zip(plans, accounts, data.money, strict=True):
        before = cp.vstack([today[None, :-1], cp.multiply(data.growth[1:], plan.holding[parents])])
        cash = cp.hstack(
            [today[-1:], cp.multiply(data.interest[1:], plan.cash[parents]) + data.flows[1:] * (not account)]
        )
        buy, sell = plan.trades(plan.holding - before[:count])
        value = cp.sum(before, axis=1) + cash
        wealth, paid_out = wealth + value, cash[:count] + sell @ (1 - data.sell) - buy @ (1 + data.buy) - plan.cash
        rules += [plan.holding == before[:count] + buy - sell, plan.holding >= 0, sell <= before[:count]]
        rules.append(plan.cash >= (0 if account else -design.loan))
        left = left + paid_out
        if not account:
            last = data.lengths[np.maximum(data.depth[:count] - 1, 0)]
            rate = problem.risk_free
            rate = mean_of_last_period(data, data.column[rate]) if isinstance(rate, str) else (1 + rate) ** last - 1
            principal = cash[:count] - mean_of_last_period(data, data.flows) * (data.depth[:count] > 0)
            income = income + cp.multiply(last, before[:count] @ reference.per_asset(tax.yields, problem.assets))
            income = income + cp.multiply(rate / (1 + rate), principal)
            due = (
                tax.gains_rate
                * sell
                @ np.array([dict(tax.gain_share).get(a, 0.5) for a in problem.assets] if problem.tax else 0 * data.sell)
            )
            continue
        plan.converted = paid_out - plan.withdrawal + plan.contribution  # below 0 where the money arrives
        most = by_decision(data, account.max_contribution) * data.coming / data.wealth
        rules += [plan.withdrawal >= 0, plan.contribution >= 0, plan.contribution <= most]
        rules.append(plan.withdrawal >= cp.multiply(by_decision(data, account.required), value[:count]))
        if account.kind == "deferred":
            income, heirs = income + paid_out, heirs + tax.heirs_rate * value
            rules.append(plan.converted >= 0 if exempt and problem.tax and tax.conversions else plan.converted == 0)
        elif plan is not exempt[0]:
            rules.append(plan.converted == 0)
    rules += [sum(plan.converted for plan in plans[1:]) == 0] if problem.accounts else []

    scale, last_rate = data.coming / data.wealth * np.where(is_widowed, 0.5, 1), 0
    for start, rate in tax.brackets:
        due, last_rate = due + (rate - last_rate) * cp.pos(income - scale * (tax.deduction + start)), rate
    rules.append(left >= due)
    holdings, cash = sum(plan.holding for plan in plans), sum(plan.cash for plan in plans)
    if design.cap:
        rules.append(holdings <= design.cap * (cp.sum(holdings, axis=1) + cash)[:, None])
    if design.most_income and problem.tax:
        rules.append(income <= design.most_income)
    if problem.of == "spending" and not problem.bequest:
        rules.append(wealth[count:] >= 0)
    if design.final_floor is not None:
        rules.append(wealth[count:] >= design.final_floor)

    def expected(weights, amounts):
        rows = np.flatnonzero(weights)
        return weights[rows] @ hostile_models.utility_of(case.utility, amounts[rows], data.wealth) if len(rows) else 0

    rules += [spending == 0] * (problem.of != "spending")
    objective = expected(data.of_wealth, wealth - heirs) + expected(data.of_spending, spending)
    return SimpleNamespace(objective=objective, rules=rules, due=due, income=income, left=left)


def optimum(case):
    """The optimal objective, or None if there is no policy."""
    data = plain_data(case.problem)
    size = data.decisions, len(case.problem.assets)
    plans = [
        SimpleNamespace(
            holding=cp.Variable(size),
            trades=lambda _: [cp.Variable(size, nonneg=True) for _ in range(2)],
            **{name: cp.Variable(size[0]) for name in ("cash", "withdrawal", "contribution")},
        )
        for _ in data.money
    ]
    stated = in_cvxpy(case, data, plans, cp.Variable(size[0]))
    model = cp.Problem(cp.Maximize(stated.objective), stated.rules)
    return reference.value_of(model)


def plan_of(case, data, result):
    """The result's plan, or its policy as a plan, by asking that policy at every node."""
    problem, positions = case.problem, [*case.problem.assets, "cash"]
    names = ["taxable", *problem.accounts]
    columns = [f"{name} {position}" for name in names for position in positions] if problem.accounts else positions
    if result.plan is not None:
        return result.plan, result.plan[columns].to_numpy().reshape(data.decisions, len(names), -1)
    rows, money = [], []
    for node, parent in enumerate(data.tree.parent[: data.decisions]):
        before = money[parent] * np.append(data.growth[node], data.interest[node]) if node else data.wealth * data.money
        before[0, -1] += data.wealth * data.flows[node]
        held = pd.DataFrame(before, names, positions)
        held[list(problem.assets)], held[1:] = held[list(problem.assets)].clip(lower=0), held[1:].clip(lower=0)
        given = (held, 0) if problem.accounts else (held.iloc[0, :-1], held.iloc[0, -1])
        states = {f"income {name}": data.flows_of[name][node] for name in data.flows_of}
        if isinstance(problem.inflation, str) and not all(income.indexed for income in problem.incomes.values()):
            states["purchasing power"] = data.purchasing_power[node]
        rows.append(result.policy.trades(int(data.depth[node]), *given, states if node else None, data.markov[node]))
        money.append(before + rows[-1][columns].to_numpy().reshape(before.shape))
    return pd.DataFrame(rows), np.array(money)


def replay(case, result):
    """Check that the result's decisions keep every rule, and that its tax is theirs. Returns their objective."""
    problem, data = case.problem, plain_data(case.problem)
    last = np.r_[0, data.lengths][data.depth] / data.wealth
    data.flows_of = {
        name: data.column[x.amount] * last for name, x in problem.incomes.items() if isinstance(x.amount, str)
    }
    table, money = plan_of(case, data, result)

    def column(name):
        return cp.Constant(np.asarray(table.get(name, np.zeros(len(table)))) / data.wealth)

    plans = [
        SimpleNamespace(
            holding=cp.Constant(held[:, :-1]),
            cash=cp.Constant(held[:, -1]),
            trades=lambda net: (cp.pos(net), cp.neg(net)),
            withdrawal=column(f"{name} withdrawal"),
            contribution=column(f"{name} contribution"),
        )
        for name, held in zip(["taxable", *problem.accounts], money.swapaxes(0, 1) / data.wealth, strict=True)
    ]
    stated = in_cvxpy(case, data, plans, column("spending"))
    missed = max(np.max(rule.violation()) for rule in stated.rules)
    assert missed <= 2e-6 * max(money.sum(axis=(1, 2)).max() / data.wealth, 1), f"a rule is missed by {missed}"
    if problem.tax:
        assert np.allclose(column("ordinary income").value, stated.income.value, atol=1e-6), "the income is wrong"
        assert abs(result.outputs["tax"] / data.wealth - stated.left.value[0]) < 1e-5, (
            "today's tax is not what was paid"
        )
        by_rate = result.outlook.income_by_rate.sum(axis=1).to_numpy() / data.wealth
        means = np.bincount(
            data.depth[: data.decisions], data.reach[: data.decisions] * np.maximum(stated.income.value, 0)
        )
        assert (by_rate >= means - 1e-6).all(), "the brackets miss some income"
    orders = result.orders.assign(net=result.orders["amount"].where(result.orders["side"] == "buy", lambda x: -x))
    traded = (money[0, :, :-1] - data.wealth * data.money[:, :-1]).sum(axis=0)
    assert np.allclose(
        orders.groupby("asset")["net"].sum().reindex(problem.assets, fill_value=0), traded, atol=1e-6 * data.wealth
    )
    return float(stated.objective.value)


def check(case):
    """Raises if the answer is wrong. Returns None if the problem is infeasible, and otherwise 0."""
    return hostile_models.check(case, optimum, replay)


def draw_household(random, assets, periods, wealth):
    """The keywords of a Problem."""

    def pick(*values):
        return values[random.integers(len(values))]

    kinds = pick(
        ["deferred"], ["exempt"], ["deferred", "exempt"], ["deferred", "exempt"], ["exempt", "deferred"] * 2, []
    )
    money = random.dirichlet(np.full((len(kinds) + 1) * (len(assets) + 1), 0.4)).reshape(len(kinds) + 1, -1)
    money[0] *= pick(1, 1, 0) or not kinds
    money *= wealth / money.sum()
    held = [{"holdings": dict(zip(assets, row, strict=False)), "cash": row[-1]} for row in money]
    accounts = {
        f"{kind} ({number})": Account(
            kind,
            **holdings,
            required=pick(0, 0, 0.05, random.uniform(0, 0.5, periods + 1).tolist()),
            max_contribution=pick(0, 0, 0.02 * wealth, (wealth * random.integers(2, size=periods)).tolist()),
        )
        for number, (kind, holdings) in enumerate(zip(kinds, held[1:], strict=True))
    }
    incomes = {
        "pension": Income(pick(0.05, 0.5) * wealth, pick(0, 1), pick(None, 1), pick(True, False), pick(0, 0.85, 1)),
        "wage": Income("pay", taxed=pick(0.5, 1)),
    }
    starts, rates = (
        np.sort(random.uniform(0, 0.5, 3)) * [pick(0, 1), 1, 1],
        np.sort(random.choice([0, 0.1, 0.3, 0.6], 3)),
    )
    tax = Tax(
        brackets=list(zip((wealth * starts).tolist(), rates.tolist(), strict=True))[: pick(0, 1, 3, 3, 3)],
        deduction=pick(0, 0.05) * wealth,
        conversions=pick(True, True, False),
        yields=pick(0.0, 0.03, {"A": 0.1}),
        gains_rate=pick(0, 0.2),
        gain_share={"A": pick(0, 0.3, 1)},
        heirs_rate=pick(0, 0.3),
    )
    incomes = {name: income for name, income in incomes.items() if random.random() < 0.4}
    survival = pick(1, 0.9, random.uniform(0.5, 1, periods + 2).tolist())
    return held[0] | {
        "accounts": accounts,
        "incomes": incomes,
        "tax": pick(tax, tax, tax, tax, None),
        "survival": survival,
    }


def draw(seed, solver="highs"):
    random = np.random.default_rng([seed, 24])
    kind, wealth = random.choice(["tree", "small lattice", "Markov lattice"]), 10.0 ** random.choice([2, 5, 9])
    scenarios = hostile_plans.draw_scenarios(random, kind, 0.5 * wealth)
    utilities, of = (
        hostile_models.draw_utility(random, wealth),
        str(random.choice(["spending"] * 3 + ["wealth", "final_wealth"])),
    )
    household = draw_household(random, scenarios.assets, scenarios.periods, wealth)
    sometimes = {"cap": 0.4, "loan": 0.1, "widowed_in": "x", "most_income": 0.4, "final_floor": 0.3}
    design = Design(
        **{name: value for name, value in sometimes.items() if random.random() < 0.2 + 0.4 * (value == "x")}
    )
    cost = random.choice([0, 0.002, 0.02])
    problem = Problem(
        scenarios=scenarios,
        utility=utilities[0],
        of=of,
        cash_flows=["pay", 0, 0, -0.03 * wealth][random.integers(4)],
        buy_cost=cost,
        sell_cost=cost,
        period="year",
        risk_free=["bills", 0.02][random.integers(2)],
        inflation=["cpi", 0.03, 0][random.integers(3)],
        discount=random.choice([1, 0.9]) if of != "final_wealth" else 1,
        bequest=random.choice([0, 1, 20]) if of == "spending" else 0,
        lengths=random.choice([0.5, 1, 2, 4], scenarios.periods).tolist() if random.random() < 0.3 else None,
        **household,
        **as_edits(design, household["tax"]),
    )
    options = hostile.draw_options(random, "tree" if kind == "tree" else "small lattice", scenarios.periods)
    options = dataclasses.replace(options, solver=solver)
    earlier = dataclasses.replace(options, max_iterations=2, method="adp") if random.random() < 0.2 else None
    label = (
        f"{kind} of {problem.lengths or scenarios.periods}, {utilities[1]!r} of {of}, {list(problem.accounts)}, "
        f"{list(problem.incomes)}, {'taxed' if problem.tax else 'untaxed'}, cost {cost}, {design}, "
        f"{options.method}/{options.hedged_periods} with {options.value_function} to {options.gap_bp} bp"
    )
    return hostile_models.Case(label, problem, utilities[1], design, options, earlier)
