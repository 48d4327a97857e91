"""Plans for a lifetime as users bring them: in files, through the command, under mpiexec, and kept for later."""

import dataclasses
import shutil

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import reference
from hedgetree.drivers import Options, Policy, backtest, information_values, read_problem, solve
from hedgetree.drivers.inputs.starter import write_starter
from hedgetree.drivers.output.solve_wording import advice_facts
from hedgetree.models import PowerUtility, Problem
from hedgetree.scenarios import InputError, InputWarning, ReturnModel, Tree, example_prices, scenario_table
from plans import REGIMES, case_with
from reference import Extras
from support import HISTORY, ROOT, assert_proves, hedgetree, summary, write_problem

EVERYTHING = """
[market]
period = "year"
series = ["bills", "cpi", "pay", "wages"]
risk_free = "bills"
inflation = "cpi"

[portfolio]
values = { A = 30, B = 50 }
cash = 20
cash_flows = "pay"

[costs]
buy = 0.005
sell = 0.01

[objective]
risk_aversion = 3
of = "spending"
discount = [0.95, 0.8, 0.5]
bequest = 2

[limits]
max_cvar = { tail = 0.3, loss = 0.06 }

[scenarios]
file = "regimes.csv"
state = "calm"

[report]
goal = 40
"""


def write_everything(folder, *replacements):
    text = EVERYTHING
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    scenario_table(REGIMES).to_csv(folder / "regimes.csv", index=False)
    (folder / "problem.toml").write_text(text)
    return folder / "problem.toml"


@pytest.mark.parametrize("method", ["ph-adp", "ph"])
def test_everything_at_once_on_two_ranks(method, tmp_path):
    case, out = case_with("all"), tmp_path / "out"
    printed = hedgetree("solve", write_everything(tmp_path), "--out", out, "--method", method, ranks=2).stdout
    written, best = summary(out), reference.optimum(case.problem, case.rule.constraints)
    assert best * (1 - 1e-4) <= written["certainty_equivalent"] <= best * (1 + 1e-6)
    costs = pd.read_csv(out / "orders.csv")["cost"].sum()
    assert sum(written["first_stage"].values()) + written["spending"] + costs == pytest.approx(100)

    exact = solve(case.problem, Options(method="ef", gap_bp=0.01))
    wealth, data = reference.replay(case.problem, exact.plan)[0], reference.plain_data(case.problem)
    assert written["chance_below_goal"] == pytest.approx(data.reach @ ((data.depth == 3) & (wealth < 40)), abs=0.05)
    mean_spending = np.bincount(data.depth[: len(exact.plan)], data.reach[: len(exact.plan)] * exact.plan["spending"])
    assert pd.read_csv(out / "outlook.csv")["spending mean"][:3].to_numpy() == pytest.approx(mean_spending, rel=0.01)
    stormy = np.flatnonzero(np.array(data.markov[: len(exact.plan)]) == "storm")
    assert f"{data.reach[stormy].sum() / 3:.0%}" in next(line for line in printed.splitlines() if "decisions" in line)
    page = (out / "report.html").read_text("utf-8")
    for words in ("this year", "Spending under the policy", "glide path", "ending below 40", "calm (today)", "Year by"):
        assert words in page


def test_the_kept_policy_takes_the_state_and_gives_spending(tmp_path):
    case = case_with("all")
    result = solve(case.problem)
    result.policy.save(tmp_path / "policy.npz")
    policy, held = Policy.load(tmp_path / "policy.npz"), {"A": 17.0, "B": 31.0}
    assert policy.trades(0, case.problem.holdings, 20)["spending"] == pytest.approx(result.spending)
    for state in ("calm", "storm"):
        markov = dataclasses.replace(REGIMES.markov, transitions=REGIMES.markov.transitions[2:], today=state)
        last = dataclasses.replace(
            REGIMES, probabilities=REGIMES.probabilities[2:], returns=REGIMES.returns[2:], markov=markov
        )
        rest = solve(
            dataclasses.replace(case.problem, scenarios=last, holdings=held, cash=9, discount=[0.5]),
            Options(gap_bp=0.01),
        )
        trades = policy.trades(2, held, 9, state=state)
        assert trades.to_numpy() == pytest.approx(np.r_[rest.first_stage - [17, 31, 9], rest.spending], abs=0.3)

    assert policy.simulate(30, seed=2).equals(result.policy.simulate(30, seed=2))
    own = policy.simulate(np.tile(REGIMES.returns[0][[2, 0, 3]], (2, 1, 1)), markov=[["calm", "storm", "storm"]] * 2)
    assert own[3].iloc[0] == own[3].iloc[1] > 0
    with pytest.raises(InputError, match="say which of calm, storm"):
        policy.trades(1, held, 9)
    with pytest.raises(InputError, match="did you mean 'storm'"):
        policy.trades(1, held, 9, state="stormy")


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ('state = "calm"', 'state = "storm"', "scenarios"),
        ("bequest = 2", "bequest = 3", "objective"),
        ("0.95, 0.8, 0.5", "0.8, 0.95, 0.5", "objective"),
        ('inflation = "cpi"', 'inflation = "wages"', "cash flows or the interest"),
        ('cash_flows = "pay"', "", "cash flows or the interest"),
        ("loss = 0.06", "loss = 0.07", "costs or the rules"),
    ],
)
def test_a_checkpoint_of_another_plan_is_refused(old, new, part, tmp_path):
    shutil.copy(ROOT / "tests" / "formats" / "3" / "everything" / "checkpoint.npz", tmp_path)
    with pytest.raises(InputError, match=f"the {part} changed"):
        solve(
            *read_problem(write_everything(tmp_path, (old, new))), checkpoint=tmp_path / "checkpoint.npz", resume=True
        )


@pytest.mark.parametrize(
    ("replacements", "message"),
    [
        ([('"bills"\ninfl', '"bill"\ninfl')], "line 5, market.risk_free: 'bill' is not a series; did you mean 'bills'"),
        ([('inflation = "cpi"', 'inflation = "pay"')], "market.inflation: 'pay' runs from 2 to 30"),
        ([('cash_flows = "pay"', 'cash_flows = "A"')], "portfolio.cash_flows: 'A' is an asset"),
        ([("0.95, 0.8, 0.5", "0.95, 0.8")], "objective.discount: give one number, or a list of 3"),
        ([("0.95, 0.8, 0.5", "0.95, 0, 0.5")], "factor of period 2 is 0"),
        ([("[0.95, 0.8, 0.5]", "4")], "write 0.96 to discount by 4%"),
        ([('of = "spending"', 'of = "wealth"')], 'objective.bequest: .*use of = "spending"'),
        ([('of = "spending"', 'of = "final_wealth"')], 'objective.discount: .*use "wealth" or "spending"'),
        ([("risk_aversion = 3", 'utility = "cvar"')], 'mean-CVaR is of final wealth; use "final_wealth"'),
        ([("tail = 0.3", "tail = 5")], "line 24, limits.max_cvar: .*write 0.05 for 5%"),
        ([("tail = 0.3", "tale = 0.3")], "did you mean 'tail'"),
        ([("[limits]", "[limits]\nmin_spending = [1, 2]")], "limits.min_spending: give one number, or a list of 3"),
        ([("[limits]", "[limits]\nmin_spending = 9\nmax_spending = 8")], "limits.max_spending: it is below"),
        ([('of = "spending"', ""), ("bequest = 2", ""), ("[limits]", "[limits]\nmin_spending = 9")], "use cash_flows"),
        ([('state = "calm"', 'signal = "cpi"')], "scenarios.signal: this goes with periods"),
        ([('period = "year"', 'assets = ["A", "cpi"]')], "market.assets: 'cpi' is a series too"),
    ],
)
def test_what_cannot_be_combined_is_refused_with_the_alternative(replacements, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read_problem(write_everything(tmp_path, *replacements))


def test_series_in_a_price_file_are_read_by_their_use(tmp_path):
    market = 'series = ["bills", "pay", "spread"]\nrisk_free = "bills"'
    replacements = ("risk_free = 0.02", market), ("equal = 90000", 'equal = 90000\ncash_flows = "pay"')
    path = write_problem(tmp_path, *replacements, ("branching = [5, 4]", 'periods = 2\nsignal = "spread"'))
    prices, months = example_prices(), np.arange(396)
    prices.assign(bills=1.002**months, pay=-100.0 * (months % 3), spread=np.sin(months)).to_csv(tmp_path / "prices.csv")
    lattice = read_problem(path)[0].scenarios
    assert lattice.returns[0][:, 3:] == pytest.approx(
        np.column_stack([0.002 + 0 * months, -100 * (months % 3), np.sin(months)])[2:]
    )
    assert lattice.markov.today == "low"


def test_an_unused_column_may_hold_anything_and_pay_that_rises_gets_a_warning(tmp_path):
    market = 'series = ["pay"]\ninflation = 0.02'
    path = write_problem(tmp_path, ("risk_free = 0.02", market), ("equal = 90000", 'equal = 90000\ncash_flows = "pay"'))
    months = np.arange(396)
    example_prices().assign(pay=100 * 1.002**months, slope=np.sin(months)).to_csv(tmp_path / "prices.csv")
    with pytest.warns(InputWarning, match="'pay' is taken to be in today's money, but it rose by 81%"):
        assert read_problem(path)[0].assets == ("AAPL", "KO", "UNH")


def test_what_is_left_at_the_end_is_told_and_a_confidence_level_is_no_tail(tmp_path):
    path = write_starter(tmp_path, [], {}, "retirement")
    limits = "min_final_wealth = 300000\nmax_cvar = { tail = 0.95, loss = 0.5 }"
    text = path.read_text().replace("periods = 30", "periods = 2").replace("min_spending = 24000", limits)
    path.write_text(text.replace("bequest = 16", "bequest = 0"))
    with pytest.warns(InputWarning, match="its tail is 0.05"):
        told = advice_facts(solve(*read_problem(path)))
    assert "At the end, about 300,000 is left" in told["Expect"]


def test_a_yearly_gap_widens_with_the_horizon_unless_the_flag_overrides_it(tmp_path):
    quarters = ("risk_free = 0.02", 'period = "quarter"'), ("branching = [5, 4]", "periods = 8\noutcomes = 30")
    path = write_problem(tmp_path, *quarters, extra='[solve]\nmethod = "adp"\ngap_bp = 0.001\nyearly_gap_bp = 5')
    problem, options = read_problem(path)
    result = solve(problem, options)
    assert result.status == "converged" and 0.1 < result.gap_bp <= 10
    assert result.gap_bp == solve(problem, Options(method="adp", gap_bp=10)).gap_bp
    hedgetree("solve", path, "--out", tmp_path, "--gap-bp", 0.1, "--no-report")
    assert summary(tmp_path)["gap_bp"] <= 0.1


@pytest.mark.parametrize("template", ["retirement", "pension"])
def test_a_template_runs_as_it_is_but_for_its_horizon(template, tmp_path):
    path = write_starter(tmp_path, [], {}, template)
    assert "ILLUSTRATIVE" in path.read_text()
    path.write_text(path.read_text().replace("periods = 30", "periods = 4").replace("periods = 10", "periods = 4"))
    result = solve(*read_problem(path))
    assert (result.status, result.warnings, result.outlook.broken) == ("converged", (), 0)
    assert {"retirement": "spending", "pension": "state liability"}[template] in result.plots()


def example(name):
    return read_problem(ROOT / "examples" / name / "problem.toml")[0]


def test_the_indexed_pension_example():
    def owed(data):
        growth, new = 0.96 * (1 + data.column["wages"]) / data.prices, data.flows / data.wealth
        return reference.along_paths(data, 100 / 115, lambda earlier, node: earlier * growth[node] + new[node])

    problem, extras = example("indexed-pension"), Extras(payments=lambda data: 0.04 * owed(data))
    best = reference.optimum(problem, lambda nodes: [nodes.wealth >= owed(nodes.data)], extras)
    assert best < reference.optimum(problem, None, extras) * (1 - 2e-4)
    assert_proves(solve(problem), best, slack=2e-6)


def test_the_market_impact_example_is_near_the_true_square():
    problem = example("market-impact")
    best = reference.optimum(problem, None, Extras(impact=lambda traded: 0.05 * cp.sum(cp.square(traded), axis=1)))
    assert best * (1 - 2.5e-4) < solve(problem).certainty_equivalent < best < reference.optimum(problem) * (1 - 1e-3)


def test_the_regimes_example_holds_fewer_stocks_in_a_storm():
    weights = solve(example("regimes"), Options(gap_bp=5)).outlook.weights_by_state
    assert weights.loc["calm", "stocks"] > 0.3 > 0.1 > weights.loc["storm", "stocks"]


def test_a_backtest_updates_the_state_and_earns_the_series():
    """The signal says what the stock will do next, so a policy that follows it never loses."""
    random, dates = np.random.default_rng(0), HISTORY.index[-60:]
    signal, noise = random.integers(2, size=61), random.uniform(0.01, 0.03, 60)
    returns = pd.DataFrame({"stock": np.where(signal[:-1], noise, -noise), "signal": signal[1:]}, dates)
    returns = returns.assign(
        bills=random.uniform(0, 0.004, 60), cpi=random.uniform(0, 0.004, 60), pay=random.uniform(0, 9, 60)
    )

    def fit(past):
        return ReturnModel(past, series=["signal", "bills", "cpi", "pay"]).markov_lattice(2, "signal", 2)

    given = {"cash": 100, "cash_flows": "pay", "risk_free": "bills", "inflation": "cpi"}
    problem = Problem(scenarios=fit(returns[:-6]), utility=PowerUtility(3), **given)
    test, wealth = backtest(problem, returns, dates[-7], fit, Options(method="adp")), [100]
    for _, month in returns[-6:].iterrows():
        wealth.append(wealth[-1] * (1 + max(month["stock"], month["bills"])) / (1 + month["cpi"]) + month["pay"])
    assert set(signal[-7:-1]) == {0, 1}
    assert test.wealth["hedgetree"].to_numpy() == pytest.approx(wealth, rel=1e-6)
    with pytest.raises(InputError, match="evaluate --history"):
        backtest(dataclasses.replace(problem, of="spending"), returns, dates[-7], fit)


def test_information_values_with_spending_but_not_with_rules_on_outcomes():
    problem = case_with("random pay").problem
    best, tree, foreseen = reference.optimum(problem), problem.scenarios.expand(), []
    for path in tree.paths(3):
        alone = Tree(tree.assets, np.arange(-1, 3), np.ones(4), tree.returns[path], series=tree.series)
        foreseen.append(reference.optimum(dataclasses.replace(problem, scenarios=alone)))
    with_foresight = (tree.reach[tree.level(3)] @ np.array(foreseen) ** -2) ** -0.5
    assert information_values(solve(problem))["evpi_bp"] == pytest.approx(1e4 * (with_foresight / best - 1), abs=1.5)
    with pytest.raises(InputError, match="solve without such rules"):
        information_values(solve(case_with("max_cvar").problem))
