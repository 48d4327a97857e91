"""Seeded searches for false proofs and dropped rules: what must change nothing, and what must always hold."""

import dataclasses

import hostile
import hostile_plans
import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from hedgetree.drivers import Infeasible, Options, solve
from hedgetree.models import Group, Limits, PiecewiseUtility, PowerUtility, Problem
from hedgetree.scenarios import (
    Assumptions,
    InputError,
    InputWarning,
    Lattice,
    MarkovStates,
    ReturnModel,
    example_prices,
    period_returns,
)
from support import random_tree, run_script


def differing_by_node(names):
    """An edit on two assets, whose bounds, rows, columns and terms all depend on the coming outcomes."""

    def edit(stage):
        first, second = names
        means = {name: sum(o.probability * o.returns[name] for o in stage.outcomes) for name in names}
        if means[first] < means[second]:
            stage.holding[first].setlb(-0.4)
            stage.fee = pyo.Objective(expr=0.002 * stage.holding[second], sense=pyo.minimize)
        elif means[first] > 0.08:
            stage.cash.setlb(-0.25)
            stage.hedge = pyo.Var(bounds=(0, 0.01))
            stage.other_costs -= stage.hedge
        else:
            stage.cap = pyo.Constraint(expr=stage.holding[second] <= 0.3 * stage.wealth)

    return edit


def markov_problem(seed):
    random = np.random.default_rng(seed)
    while (lattice := hostile_plans.draw_scenarios(random, "Markov lattice", 10)).periods < 2 or len(
        lattice.assets
    ) < 2:
        pass
    return Problem(
        scenarios=lattice,
        utility=[PowerUtility(3), PiecewiseUtility([[0, -2], [90, 0], [300, 1]])][seed % 2],
        of=["wealth", "final_wealth", "spending"][seed % 3],
        holdings=dict(zip(lattice.assets, random.uniform(10, 40, 3), strict=False)),
        cash=20,
        cash_flows="pay",
        buy_cost=dict(zip(lattice.assets, random.uniform(0, 0.01, 3), strict=False)),
        sell_cost=0.002,
        period="year",
        risk_free="bills",
        edits=[Limits(max_weight={"B": 0.9}, min_final_wealth=5), differing_by_node("AB")],
    )


def disguised(problem, random, scale):
    """The same problem with other names, in other money, and with assets, series, states and outcomes reordered."""
    old, assets = problem.scenarios, len(problem.assets)
    name = dict(zip(old.assets, ("z, 1", "y]", "buy"), strict=False))
    columns = np.r_[random.permutation(assets), assets + random.permutation(len(old.series))]
    listed = np.array([*map(name.get, old.assets), *old.series])[columns].tolist()
    in_money = np.where(np.array(listed) == "pay", scale, 1)
    states, rows = random.permutation(len(old.markov.names)), [random.permutation(len(own)) for own in old.returns]
    transitions = tuple(np.argsort(states)[own[order]] for own, order in zip(old.markov.transitions, rows, strict=True))
    markov = MarkovStates(
        tuple(f"state {old.markov.names[k]}" for k in states), transitions, f"state {old.markov.today}"
    )
    probabilities = tuple(own[order] for own, order in zip(old.probabilities, rows, strict=True))
    returns = tuple(own[order][:, columns] * in_money for own, order in zip(old.returns, rows, strict=True))
    utility = problem.utility
    if isinstance(utility, PiecewiseUtility):
        utility = PiecewiseUtility([[scale * money, height] for money, height in utility.points])
    return dataclasses.replace(
        problem,
        scenarios=Lattice(tuple(listed[:assets]), probabilities, returns, tuple(listed[assets:]), markov),
        utility=utility,
        holdings={name[asset]: scale * money for asset, money in problem.holdings.items()},
        cash=scale * problem.cash,
        buy_cost={name[asset]: cost for asset, cost in problem.buy_cost.items()},
        edits=[
            differing_by_node([name["A"], name["B"]]),
            Limits(max_weight={name["B"]: 0.9}, min_final_wealth=5 * scale),
        ],
    )


def assert_agree(results):
    """No run's value is above another run's bound, so all have the same optimum to within their gaps."""
    assert [result.status for result in results] == ["converged"] * len(results)
    lowest_bound = min(result.history["bound"].iloc[-1] for result in results)
    assert max(result.certainty_equivalent for result in results) <= lowest_bound + 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_names_order_and_the_unit_of_money_change_nothing(seed):
    problem, random = markov_problem(seed), np.random.default_rng(seed)
    twins = zip((1e-3, 1, 1e7), ("adp", "ph-adp", "ef"), strict=True)
    results = [solve(disguised(problem, random, scale), Options(method=method)) for scale, method in twins]
    assert_agree([solve(problem, Options(method="adp")), *results])


@pytest.mark.parametrize("seed", range(6, 10))
def test_the_compiled_model_and_the_pyomo_model_agree_under_edits_that_differ_by_node(seed):
    problem = markov_problem(seed)
    as_a_tree = dataclasses.replace(problem, scenarios=problem.scenarios.expand())
    in_pyomo = Options(method="ef", solver="pyomo:appsi_highs")
    assert_agree([solve(problem, Options(method="adp")), solve(problem, in_pyomo), solve(as_a_tree, in_pyomo)])


@pytest.mark.parametrize("names", [("bull", "bear"), ("bear", "bull")])
def test_a_short_sale_that_one_markov_state_allows_can_be_carried_into_the_next_period(names):
    bull, bear = map(names.index, ("bull", "bear"))
    moves = np.array([[bull, bull], [bull, bear], [bear, bull], [bear, bear]])
    returns, states = np.array([[0.10], [-0.05], [0.04], [-0.12]]), MarkovStates(names, (moves,) * 3, today="bull")

    def short_in_a_falling_market(stage):
        if sum(outcome.probability * outcome.returns["stock"] for outcome in stage.outcomes) < 0:
            stage.holding["stock"].setlb(-0.5)

    lattice = Lattice(("stock",), (np.full(4, 0.5),) * 3, (returns,) * 3, markov=states)
    given = {"of": "final_wealth", "cash": 100, "edits": [short_in_a_falling_market]}
    result = solve(Problem(scenarios=lattice, utility=PowerUtility(3), **given))
    assert result.certainty_equivalent == pytest.approx(1.052452, rel=1.1e-4)
    assert result.policy.trades(2, {"stock": -40}, 140, state="bull")["stock"] > 40


def test_a_variable_that_is_whole_at_one_node_is_not_made_whole_at_the_others():
    def grant(stage):
        is_first = stage.period == 1 and stage.outcomes[0].returns["A0"] == tree.returns[tree.level(2)[0], 0]
        stage.grant = pyo.Var(within=pyo.Integers if is_first else pyo.Reals, bounds=(0, 0.5 * stage.period))
        stage.other_costs -= stage.grant

    tree = random_tree(np.random.default_rng(1), 1, 2)
    problem = Problem(scenarios=tree, utility=PowerUtility(2), of="final_wealth", cash=1, edits=[grant])
    plan = solve(problem, Options(method="ef")).plan.sum(axis=1).to_numpy()
    assert plan[1] < 1.3 < plan[2:].min()
    with pytest.raises(InputError, match="'grant' is an integer variable in period 1"):
        solve(problem, Options(method="adp"))


@pytest.mark.parametrize("seed", range(12))
def test_every_stated_limit_holds_in_the_written_plan_and_no_other(seed):
    random = np.random.default_rng(seed)
    tree, pick = random_tree(random, 3, 2, spread=0.2), lambda *choices: choices[random.integers(len(choices))]
    floors, caps = {"A0": pick(0, 0, -0.1, 0.1)}, {"A1": pick(1, 1, 1.2, 0.5)}
    group, min_cash, turnover = Group(["A1", "A2"], pick(0, -0.2), pick(1, 0.8)), pick(0, -0.2, 0.1), pick(1.5, 3)
    limits = Limits(min_weight=floors, max_weight=caps, groups={"g": group}, min_cash=min_cash, max_turnover=turnover)
    edits = [limits, hostile.shorting, hostile.borrowing][:: pick(1, -1)]
    problem = Problem(scenarios=tree, utility=PowerUtility(2), holdings=250, cash=250, edits=edits)
    result = solve(problem, Options(method=pick("ef", "adp", "ph-adp", "ph")))

    def rules(nodes):
        total, joint = hostile.invested(nodes), nodes.holding[:, 1] + nodes.holding[:, 2]
        return [
            nodes.holding[:, 0] >= floors["A0"] * total,
            nodes.holding[:, 1] <= caps["A1"] * total,
            joint >= group.min_weight * total,
            joint <= group.max_weight * total,
            nodes.cash >= min_cash * total,
            *reference.turnover_up_to(turnover)(nodes),
        ]

    extras = reference.Extras(short=0.2, borrow=0.3)
    assert reference.violation(problem, result.plan, rules, extras) <= 1e-6
    assert result.certainty_equivalent == pytest.approx(reference.optimum(problem, rules, extras), rel=1.1e-4)


def test_a_limit_that_is_left_out_does_not_forbid_shorting_and_one_of_25_is_refused():
    tree = Assumptions({"good": 0.1, "bad": -0.02}, {"good": 0.15, "bad": 0.15}, 0.6, period="year").tree([20])
    problem = Problem(scenarios=tree, utility=PowerUtility(2), cash=100)
    limits = Limits(max_turnover=5, groups={"weak": Group(["bad"], max_weight=0.5)})
    held = solve(dataclasses.replace(problem, edits=[limits, hostile.shorting]), Options(method="ef")).first_stage
    assert held.tolist() == pytest.approx([120, -20, 0], abs=1e-4)
    for edits in ([Limits(max_weight=1.5)], [Limits(max_weight=25), hostile.shorting]):
        with pytest.raises(InputError, match="for 25%"):
            solve(dataclasses.replace(problem, edits=edits))
    with pytest.raises(Infeasible, match=r"min_weight\[bad\]"):
        edits = [Limits(min_weight={"bad": 0}, groups={"weak": Group(["bad"], max_weight=-0.1)}), hostile.shorting]
        solve(dataclasses.replace(problem, edits=edits))


def test_a_problem_takes_its_calendar_from_its_scenarios():
    quarters = Assumptions({"stocks": 0.07}, {"stocks": 0.17}, period="quarter").lattice(1, 200)
    problem = Problem(scenarios=quarters, utility=PowerUtility(3), cash=1, risk_free=0.03)
    merton = np.log(1.07 / 1.03) / 3 / np.log1p((0.17 / 1.07) ** 2)
    assert solve(problem, Options(gap_bp=0.001)).first_stage["stocks"] == pytest.approx(merton, abs=0.02)

    years = ReturnModel(period_returns(example_prices()[["KO"]], "year")).tree([3])
    coins = Assumptions({"coin": 0.2}, {"coin": 0.6}, period="day", days_a_year=365).lattice(2)
    variants = [dataclasses.replace(problem, scenarios=own) for own in (years, coins.expand().select(["coin"]))]
    assert [own.periods_a_year for own in variants] == [1, 365]
    with pytest.raises(InputError, match="scenarios are by the quarter, and the problem is by the month"):
        dataclasses.replace(problem, period="month")
    with pytest.warns(InputWarning, match="scenarios are by the year"):
        dataclasses.replace(problem, scenarios=years, period="month")


def test_ranks_that_differ_are_refused():
    script = """
from mpi4py import MPI
from hedgetree.drivers import Options, solve, sweep
from hedgetree.models import Limits
from hedgetree.scenarios import InputError
from support import small_problem
rank = MPI.COMM_WORLD.rank
attempts = [
    lambda: solve(small_problem([3, 2], seed=rank)),
    lambda: solve(small_problem((3 + rank, 6))),
    lambda: solve(small_problem([3, 2], edits=[Limits(max_weight=0.5 + rank / 10)])),
    lambda: solve(small_problem([3, 2]), Options(method=["ph", "adp"][rank])),
    lambda: sweep(lambda seed: small_problem([2], seed=seed), range(2 + rank)),
]
for attempt in attempts:
    try:
        attempt()
    except InputError as error:
        if rank:
            print(str(error).split(",")[0].removeprefix("ranks 0 and 1 differ in the "))
"""
    parts = ["scenarios", "scenarios", "costs or the rules", "options", "values to sweep over"]
    assert run_script(script, ranks=2).splitlines() == parts
