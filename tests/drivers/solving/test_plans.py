"""Spending, series, rules on the coming outcomes and Markov states, against answers that the solver has no part in."""

import dataclasses

import hostile
import hostile_plans
import numpy as np
import pytest
from hedgetree.drivers import Infeasible, Options, solve
from hedgetree.models import Limits, PiecewiseUtility, PowerUtility, Problem
from hedgetree.scenarios import Assumptions, Lattice, MarkovStates
from life_cycle_grid import Year, life_cycle_example, solve_by_grid, years_of
from plans import FEATURES, case_with
from scipy.optimize import linprog, minimize_scalar
from scipy.stats import binom
from support import METHODS, assert_proves, small_problem


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("feature", FEATURES)
def test_a_small_lattice_equals_its_tree_under_the_separate_model(feature, method):
    assert hostile.check(case_with(feature, Options(method=method))) <= 1


@pytest.mark.parametrize("feature", FEATURES)
def test_each_feature_changes_the_optimum(feature):
    """So that the test above cannot pass by ignoring it."""
    with_it, without = (
        hostile.optimum_of(case)[0](None) for case in (case_with(feature), case_with(FEATURES[feature].on))
    )
    assert abs(with_it / without - 1) > 5e-4


@pytest.mark.parametrize("method", ["ph-adp", "ef"])
def test_a_pyomo_solver_takes_them_all(method):
    assert hostile.check(case_with("all", Options(method=method, solver="pyomo:appsi_highs"))) <= 1


@pytest.mark.parametrize("seed", range(16))
def test_hostile_mixes(seed):
    regret = hostile.check(hostile_plans.draw(seed))
    assert regret is None or regret <= 1


@pytest.mark.parametrize(("aversion", "bequest"), [(4, 0), (1, 3)])
def test_samuelsons_closed_form_over_40_periods(aversion, bequest):
    """The share of stocks is that of one period, and spending a share of wealth that rises toward the end."""
    probability, stock = np.array([0.2, 0.5, 0.3]), np.array([-0.25, 0.08, 0.3])

    def sure_growth(share):
        gross = 1.02 + share * (stock - 0.02)
        if aversion == 1:
            return np.exp(probability @ np.log(gross))
        return (probability @ gross ** (1 - aversion)) ** (1 / (1 - aversion))

    share = minimize_scalar(lambda x: -sure_growth(x), bounds=(0, 1), options={"xatol": 1e-9}).x
    growth, dates = sure_growth(share), np.arange(41)
    # It is as if that growth were sure: spending rises by Euler's equation, and uses up all wealth.
    weights = 0.95**dates * np.append(np.ones(40), bequest)
    spending = (weights * growth**dates) ** (1 / aversion)
    spending, weights = (spending / (spending @ growth**-dates))[weights > 0], weights[weights > 0] / weights.sum()
    power = 1 - aversion
    best = (weights @ spending**power) ** (1 / power) if power else np.exp(weights @ np.log(spending))

    lattice = Lattice(("stock",), (probability,) * 40, (stock[:, None],) * 40)
    given = {"of": "spending", "discount": 0.95, "bequest": bequest, "period": "year", "risk_free": 0.02}
    result = solve(Problem(scenarios=lattice, utility=PowerUtility(aversion), cash=1e6, **given))
    assert_proves(result, best, slack=2e-6)
    assert result.spending == pytest.approx(1e6 * spending[0], rel=0.005)
    assert result.first_stage["stock"] / result.first_stage.sum() == pytest.approx(share, abs=0.01)
    assert result.first_stage.sum() + result.spending == pytest.approx(1e6)


def assert_matches_the_grid(problem, years, level):
    spending, _, best = solve_by_grid(years, 1.02, 10, problem.wealth / level)
    result = solve(problem, Options(method="adp", gap_bp=10))
    assert result.status == "converged"
    assert result.certainty_equivalent * problem.wealth == pytest.approx(best * level, rel=1e-3)
    assert result.history["bound"].iloc[-1] * problem.wealth >= best * level * (1 - 2e-5)
    assert result.spending == pytest.approx(spending * level, rel=0.01)


def test_a_life_of_80_years_with_pay_as_a_series():
    example = life_cycle_example()
    problem, level, returns, years = example["problem"], example["problem"].wealth, [], []
    outcomes = zip(example["AGES"][1:], problem.scenarios.probabilities, problem.scenarios.returns, strict=True)
    for (age, probability, drawn), discount in zip(outcomes, problem.discount, strict=True):
        stock, growth, pay_growth = 1 + drawn.T
        returns.append(np.column_stack([stock - 1, example["usual_pay"](age) * pay_growth / growth]))
        years.append(Year(probability, stock, np.ones(len(stock)), returns[-1][:, 1] / level, discount))
    lattice = Lattice(("stocks",), problem.scenarios.probabilities, tuple(returns), ("pay",))
    assert_matches_the_grid(dataclasses.replace(problem, scenarios=lattice, cash_flows="pay", edits=[]), years, level)


def test_the_life_cycle_example_whose_pay_remembers_its_level():
    """Its first 15 years. `make hostile` checks all 80."""
    problem = life_cycle_example()["problem"]
    lattice = problem.scenarios
    lattice = dataclasses.replace(lattice, probabilities=lattice.probabilities[:15], returns=lattice.returns[:15])
    problem = dataclasses.replace(problem, scenarios=lattice, discount=problem.discount[:15], cash=2 * problem.cash)
    assert_matches_the_grid(problem, years_of(problem), problem.wealth / 2)


def three_regimes(periods):
    random = np.random.default_rng(3)
    source, destination = np.repeat(np.arange(3), 12), np.tile(np.repeat(np.arange(3), 4), 3)
    switching = np.array([[0.7, 0.2, 0.1], [0.3, 0.4, 0.3], [0.1, 0.3, 0.6]])
    means, spreads = np.array([[0.1, 0.02], [0.04, 0.04], [-0.04, 0.05]]), np.array([0.12, 0.05])
    returns = means[destination] + spreads * random.standard_normal((36, 2))
    markov = MarkovStates(("bull", "flat", "bear"), (np.column_stack([source, destination]),) * periods, "bull")
    return Lattice(
        ("stocks", "bonds"), (switching[source, destination] / 4,) * periods, (returns,) * periods, markov=markov
    )


@pytest.mark.parametrize("method", ["ph-adp", "adp"])
def test_three_states_with_linear_utility_and_max_cvar_against_a_recursion_of_lps(method):
    lattice, tail, loss = three_regimes(10), 0.1, 0.05
    (source, destination), gross = (
        lattice.markov.transitions[0].T,
        np.column_stack([1 + lattice.returns[0], [1.01] * 36]),
    )
    worth = np.ones(3)  # of a unit of wealth, by state
    for _ in range(10):
        found = []
        for own in (source == state for state in range(3)):
            # The variables: three weights, the value at risk, and each outcome's loss beyond it.
            p, growth = lattice.probabilities[0][own], gross[own]
            rows = np.block([[-growth, -np.ones((12, 1)), -np.eye(12)], [np.zeros(3), 1, p / tail]])
            gain = np.r_[p * worth[destination[own]] @ growth, np.zeros(13)]
            bounds = [(0, 1)] * 3 + [(None, None)] + [(0, None)] * 12
            found.append(linprog(-gain, rows, [*[-1] * 12, loss], [[1] * 3 + [0] * 13], [1], bounds))
        worth = np.array([-own.fun for own in found])

    given = {"of": "final_wealth", "cash": 1000, "period": "year", "risk_free": 0.01}
    limits, linear = Limits(max_cvar={"tail": tail, "loss": loss}), PiecewiseUtility([[0, 0], [1, 1]])
    result = solve(Problem(scenarios=lattice, utility=linear, edits=[limits], **given), Options(method=method))
    assert result.status == "converged"
    assert result.certainty_equivalent == pytest.approx(worth[0], rel=1e-4)
    assert result.first_stage.to_numpy() / 1000 == pytest.approx(found[0].x[:3], abs=0.01)
    assert found[0].ineqlin.marginals[-1] < -0.01  # the limit binds
    for state, name in enumerate(lattice.markov.names):
        after = result.policy.trades(0, {}, 1000, state=name) + np.array([0, 0, 1000])
        assert after.to_numpy() / 1000 == pytest.approx(found[state].x[:3], abs=0.01)


def test_one_markov_state_is_no_different_from_none():
    problem = small_problem((4, 20))
    markov = MarkovStates(("only",), (np.zeros((20, 2), int),) * 4, "only")
    with_state = dataclasses.replace(problem, scenarios=dataclasses.replace(problem.scenarios, markov=markov))
    plain, named = solve(problem), solve(with_state)
    assert (named.certainty_equivalent, named.bound, named.iterations) == (
        plain.certainty_equivalent,
        plain.bound,
        plain.iterations,
    )
    assert named.first_stage.equals(plain.first_stage)


def test_the_outlook_of_a_large_lattice_is_that_of_its_policy():
    """Without costs, the policy keeps constant weights, so final wealth has a binomial distribution."""
    up, down, periods = 0.2, -0.13, 30
    lattice = Lattice(("stock",), (np.array([0.5, 0.5]),) * periods, (np.array([[up], [down]]),) * periods)
    result = solve(
        Problem(scenarios=lattice, utility=PowerUtility(3), cash=1, of="final_wealth", goal=1.02), Options(method="adp")
    )
    odds = (up / -down) ** (1 / 3)
    share, ups = (odds - 1) / (up - odds * down), np.arange(periods + 1)
    wealth, chances = (1 + share * up) ** ups * (1 + share * down) ** ups[::-1], binom.pmf(ups, periods, 0.5)
    outlook, final = result.outlook, result.outlook.wealth.iloc[-1]
    assert not result.exact
    assert final["mean"] == pytest.approx(chances @ wealth, rel=0.01)
    assert final[["25%", "50%", "75%"]].to_numpy() == pytest.approx(wealth[[13, 15, 17]], rel=0.01)
    assert outlook.below_goal == pytest.approx(chances[wealth < 1.02].sum(), abs=0.015)
    assert outlook.weights["stock"].to_numpy() == pytest.approx(share, abs=0.01)


def test_a_floor_on_final_wealth_holds_on_the_worst_paths_of_a_large_lattice():
    market = Assumptions({"stocks": 0.07, "bonds": 0.035}, {"stocks": 0.18, "bonds": 0.06}, 0.1, period="year")
    given = {"holdings": 50_000, "buy_cost": 0.004, "sell_cost": 0.004, "period": "year", "risk_free": 0.01}
    lattice, limits = market.lattice(6, 12), Limits(min_final_wealth=90_000)
    problem = Problem(scenarios=lattice, utility=PowerUtility(2), of="final_wealth", edits=[limits], **given)
    result = solve(problem, Options(gap_bp=5))
    worst = np.argsort(lattice.returns[0].sum(axis=1))[:4]
    paths = lattice.returns[0][worst[np.random.default_rng(0).integers(4, size=(200, 6))]]
    assert result.policy.simulate(paths)[6].min() == pytest.approx(90_000, abs=1)
    assert result.outlook.broken == 0
    with pytest.raises(Infeasible, match="min_final_wealth"):
        solve(dataclasses.replace(problem, edits=[Limits(min_final_wealth=120_000)]))
