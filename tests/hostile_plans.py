"""Hostile plans for a lifetime: spending, series, rules on the coming outcomes and Markov states, in any mix.

They are small enough for the cvxpy model, and `hostile.check` judges them.
"""

import dataclasses

import hostile
import numpy as np
import pyomo.environ as pyo
import reference
from hedgetree.models import Limits, MeanCVaR, Problem
from hedgetree.scenarios import Lattice, MarkovStates, Tree
from hostile import Case, Rule
from reference import Extras

SERIES = ("bills", "cpi", "pay", "wages")


def outcomes(random, count, assets, spread, pay):
    """With a column for each of SERIES. `pay` is the mean of that series."""
    probability, returns = hostile.outcomes(random, count, assets, spread)
    rates = random.normal([0.02, 0.02, 0, 0.03], [0.015, 0.02, 0, 0.03], (count, 4))
    rates[:, 2] = pay * random.uniform(0.2, 1.8, count)
    return probability, np.hstack([returns, rates])


def draw_scenarios(random, kind, pay):
    assets, spread, periods = int(random.integers(1, 4)), random.choice([0.05, 0.2, 0.4]), int(random.integers(1, 5))
    names = tuple("ABC"[:assets])

    def branching():
        return outcomes(random, int(random.integers(2, 5)), assets, spread, pay / periods)

    if kind == "tree":
        parent, probability, returns, level = [-1], [1.0], [np.zeros((1, assets + len(SERIES)))], [0]
        for _ in range(periods):
            first = len(parent)
            for node in level:
                chances, own = branching()
                parent, probability, returns = parent + [node] * len(own), [*probability, *chances], [*returns, own]
            level = range(first, len(parent))
        return Tree(names, np.array(parent), np.array(probability), np.vstack(returns), series=SERIES)
    states, by_period = 1 if kind == "small lattice" else int(random.integers(2, 4)), []
    for _ in range(periods):
        chances, returns = zip(*(branching() for _ in range(states)), strict=True)
        source = np.repeat(np.arange(states), list(map(len, chances)))
        pairs, order = (
            np.column_stack([source, random.integers(states, size=len(source))]),
            random.permutation(len(source)),
        )
        by_period.append((np.concatenate(chances)[order], np.vstack(returns)[order], pairs[order]))
    probabilities, returns, transitions = zip(*by_period, strict=True)
    markov = MarkovStates(tuple("xyz"[:states]), transitions, "y") if states > 1 else None
    return Lattice(names, probabilities, returns, SERIES, markov)


def spending_limits(problem, least, most):
    """Shares of what an even spread of today's wealth would give. The cap rises over time."""
    even, rising = problem.wealth / problem.periods, 1 + 0.1 * np.arange(problem.periods)
    limits = Limits(min_spending=least * even, max_spending=(most * even * rising).tolist())

    def rules(nodes):
        caps = most * rising[nodes.data.depth[: nodes.cash.shape[0]]]
        return [nodes.spending >= least / problem.periods, nodes.spending <= caps / problem.periods]

    return Rule(limits, rules)


def max_cvar(tail, loss):
    return Rule(Limits(max_cvar={"tail": tail, "loss": loss}), reference.cvar_up_to(tail, loss))


def min_final_wealth(problem, share):
    limits = Limits(min_final_wealth=share * problem.wealth)
    return Rule(limits, lambda nodes: [nodes.wealth[nodes.cash.shape[0] :] >= share])


def liability(initial):
    """It grows by wages, which include inflation. Each decision pays a tenth, and the rest must be funded."""

    def edit(stage):
        owed = stage.carry("owed", initial, growth="wages", nominal=True)
        stage.other_costs += 0.1 * owed.before
        stage.paid = pyo.Constraint(expr=owed.after == 0.9 * owed.before)
        stage.funded = pyo.ConstraintList()
        for outcome in stage.outcomes:
            stage.funded.add(outcome.wealth >= outcome.before(owed))

    def owed(data):
        growth = 0.9 * (1 + data.column["wages"]) / data.prices
        return reference.along_paths(data, initial, lambda earlier, node: earlier * growth[node])

    def rules(nodes):
        return [nodes.wealth[1:] >= owed(nodes.data)[1:]]

    return Rule(edit, rules, Extras(payments=lambda data: 0.1 * owed(data)), lambda data: {"owed": owed(data)})


def benchmark(share):
    """What asset A would have made of all that was paid in, less a fee. Wealth must keep up with a share of it."""

    def edit(stage):
        index = stage.carry("index", 1, growth="A", flow="pay", nominal=False)
        fees = stage.carry("fees", growth=0.05 * stage.period, flow=0.01)
        stage.index_stays = pyo.Constraint(expr=index.after == index.before)
        stage.fees_stay = pyo.Constraint(expr=fees.after == fees.before)
        stage.keeps_up = pyo.Constraint(expr=stage.wealth >= share * (index.before - fees.before))

    def states(data):
        growth, flow = 1 + data.column["A"], data.column["pay"] / data.wealth
        return {
            "index": reference.along_paths(data, 1.0, lambda earlier, node: earlier * growth[node] + flow[node]),
            "fees": reference.along_paths(data, 0.0, lambda fees, node: fees * (0.95 + 0.05 * data.depth[node]) + 0.01),
        }

    def rules(nodes):
        index, fees = states(nodes.data).values()
        return [hostile.decided(nodes) >= share * (index - fees)[: nodes.cash.shape[0]]]

    return Rule(edit, rules, carried=states)


RULES = {
    "max_cvar": lambda problem, tail, loss: max_cvar(tail, loss),
    "min_final_wealth": min_final_wealth,
    "liability": lambda problem, initial: liability(initial),
    "benchmark": lambda problem, share: benchmark(share),
    "spending limits": spending_limits,
}


def rule_of(problem, name, *arguments):
    rule = RULES[name](problem, *arguments) if name in RULES else hostile.RULES.get(name, Rule())
    return rule._replace(call=(name, *arguments))


def draw_rule(random, problem):
    spends = problem.of == "spending"
    calls = [
        ("none",),
        ("max_cvar", random.choice([0.05, 0.3]), random.choice([0.03, 0.1])),
        ("min_final_wealth", random.choice([0.3, 0.7, 0.95])),
        ("liability", random.choice([0.4, 0.8])),
        ("benchmark", 0.2 if spends else 0.8),
        ("spending limits", random.choice([0.5, 0.9]), 1.0) if spends else ("none",),
        (str(random.choice(["max_weight", "borrowing", "shorting", "turnover"])),),
        (str(random.choice(["shorting by node", "limited shorting"])),),
    ]
    call = calls[random.choice(len(calls))]
    return call[0], rule_of(problem, *call)


def draw(seed, solver="highs"):
    random = np.random.default_rng([seed, 12])
    kind, wealth = random.choice(["tree", "small lattice", "Markov lattice"]), 10.0 ** random.choice([2, 5, 9])
    pay = random.choice([-0.3, 0.5, 3, 30])
    scenarios = draw_scenarios(random, kind, pay * wealth)
    utility, built_in = hostile.draw_utility(random, "tree" if kind == "tree" else "small lattice", wealth)
    of = (
        "final_wealth"
        if isinstance(utility, MeanCVaR)
        else random.choice(["spending"] * 3 + ["wealth", "final_wealth"])
    )
    shares, cost = wealth * random.dirichlet(np.ones(len(scenarios.assets) + 1)), random.choice([0, 0.002, 0.02])
    survival = random.uniform(0.3, 1, scenarios.periods).tolist()
    problem = Problem(
        scenarios=scenarios,
        utility=utility,
        of=str(of),
        holdings=dict(zip(scenarios.assets, shares, strict=False)),
        cash=shares[-1],
        cash_flows=["pay", "pay", 0, -0.1 * wealth][random.integers(4)],
        buy_cost=cost,
        sell_cost=cost,
        period=str(random.choice(["year", "year", "month"])),
        risk_free=["bills", 0.02][random.integers(2)],
        inflation=["cpi", 0.03, 0][random.integers(3)],
        discount=1 if of == "final_wealth" else [1, 0.9, survival][random.integers(3)],
        bequest=random.choice([0, 0, 1, 20, 3000]) if of == "spending" else 0,
    )
    name, rule = draw_rule(random, problem)
    problem = dataclasses.replace(problem, edits=[rule.edit] if rule.edit else [])
    options = hostile.draw_options(random, "tree" if kind == "tree" else "small lattice", scenarios.periods)
    options = dataclasses.replace(options, solver=solver)
    earlier = dataclasses.replace(options, max_iterations=2, method="adp") if random.random() < 0.2 else None
    label = (
        f"{kind} of {scenarios.periods}, {built_in!r}{'' if utility is built_in else ' as custom'} of {of}, "
        f"bequest {problem.bequest}, flows {problem.cash_flows}, pay {pay}, cost {cost}, rule {name}, "
        f"{options.method}/{options.hedged_periods} with {options.value_function} to {options.gap_bp} bp"
    )
    return Case(label, problem, built_in, rule, options, earlier)
