"""Four analysts' models, stated with the names of release 2 alone, so that both releases solve the very same problems.

`examples/` states the same jobs as one would today. All numbers are invented.
"""

import itertools

import numpy as np
import pension_tree
import pyomo.environ as pyo
from hedgetree.models import Group, Limits, PiecewiseUtility, PowerUtility, Problem
from hedgetree.scenarios import Assumptions, Lattice, MarkovStates


def matched_normals(random: np.random.Generator, count: int, covariance: np.ndarray) -> np.ndarray:
    """Draw (count, variables) numbers whose means are exactly 0, and whose covariance is exactly the given one."""
    draws = random.standard_normal((count, len(covariance)))
    draws -= draws.mean(axis=0)
    return (np.linalg.cholesky(covariance) @ np.linalg.solve(np.linalg.cholesky(draws.T @ draws / count), draws.T)).T


def fund_on_outcomes(branching: list[int], seed: int) -> Problem:
    """The pension fund, with a shortfall variable for each coming outcome. Its objective is in millions."""
    fund, discount = pension_tree, pension_tree.DISCOUNT

    def edit(stage):
        years, outcomes = fund.YEARS[stage.period], list(stage.outcomes)
        liability = stage.carry("liability", fund.LIABILITY, growth="liability")
        benefits = (1 - (1 - fund.BENEFITS) ** years) * liability.before
        stage.paid = pyo.Constraint(expr=liability.after == liability.before - benefits)
        stage.contribution = pyo.Var(within=pyo.NonNegativeReals)
        stage.most = pyo.Constraint(expr=stage.contribution <= fund.MOST_CONTRIBUTION * years * liability.before)
        stage.other_costs += benefits - stage.contribution

        def falls_short(_, k, ratio):
            return stage.shortfall[k, ratio] >= ratio * outcomes[k].before(liability) - outcomes[k].wealth

        stage.shortfall = pyo.Var(range(len(outcomes)), list(fund.PENALTIES), within=pyo.NonNegativeReals)
        stage.falls_short = pyo.Constraint(range(len(outcomes)), list(fund.PENALTIES), rule=falls_short)
        penalty = sum(outcomes[k].probability * fund.PENALTIES[ratio] * x for (k, ratio), x in stage.shortfall.items())
        paid_in = discount[stage.period] * fund.COST_OF_CONTRIBUTING * stage.contribution
        stage.cost = pyo.Objective(expr=1000 * (paid_in + discount[stage.period + 1] * years * penalty))

    groups = {name: Group([fund.ASSETS[k] for k in places], *limits) for name, (places, *limits) in fund.GROUPS.items()}
    return Problem(
        scenarios=fund.draw_tree(branching, seed),
        utility=PiecewiseUtility([[0, 0], [1e9, 1000 * discount[-1]]]),
        of="final_wealth",
        holdings=dict(zip(fund.ASSETS, 1e9 * fund.WEIGHTS, strict=True)),
        buy_cost=fund.COST,
        sell_cost=fund.COST,
        period="year",
        risk_free="bills",
        edits=[edit, Limits(groups=groups)],
    )


def endowment(years: int, seed: int, must_follow_rule: bool = False) -> Problem:
    """An endowment with private equity, whose smoothed spending rule is a ceiling, or else an equality."""

    def edit(stage):
        unfunded, last = stage.carry("unfunded", 0.10), stage.carry("last spending", 0.045)
        stage.commitment, stage.secondary = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
        stage.calls = pyo.Constraint(expr=stage.buy["private"] == 0.3 * unfunded.before)
        stage.payouts = pyo.Constraint(
            expr=stage.sell["private"] == 0.2 * stage.holding_before["private"] + stage.secondary
        )
        stage.uncalled = pyo.Constraint(expr=unfunded.after == 0.7 * unfunded.before + stage.commitment)
        stage.most_commitment = pyo.Constraint(expr=stage.commitment <= 0.12 * stage.wealth)
        stage.other_costs += 0.2 * stage.secondary
        unspent = 0.7 * last.before + 0.3 * 0.045 * stage.wealth - stage.spending
        stage.spending_rule = pyo.Constraint(expr=unspent == 0 if must_follow_rule else unspent >= 0)
        stage.remembered = pyo.Constraint(expr=last.after == stage.spending)

    costs = {"stocks": 0.002, "bonds": 0.001}
    return Problem(
        scenarios=_yields_and_rates(years, seed),
        utility=PowerUtility(4),
        of="spending",
        discount=0.97,
        bequest=22.0**4,
        holdings={"stocks": 550e6, "bonds": 250e6, "private": 200e6},
        buy_cost=costs,
        sell_cost=costs,
        period="year",
        risk_free="bills",
        edits=[edit],
    )


def _yields_and_rates(years: int, seed: int, outcomes: int = 24) -> Lattice:
    """A lattice of nine states: three dividend yields by three real interest rates."""
    yields, rates = np.array([-0.3, 0, 0.3]), np.array([-0.005, 0.01, 0.025])
    correlations = np.array([[1, -0.8, 0, 0.7], [-0.8, 1, 0, -0.55], [0, 0, 1, 0], [0.7, -0.55, 0, 1]])
    stock, to_yield, to_rate, private = matched_normals(np.random.default_rng(seed), outcomes, correlations).T
    dividend, rate = np.repeat(yields, 3)[:, None], np.tile(rates, 3)[:, None]  # (states, 1)
    premium = 0.035 + 0.08 * dividend
    excess = premium + 0.16 * stock, 0.01 - 0.06 * to_rate, premium + 0.015 + 0.22 * private, 0 * stock
    returns = np.column_stack([np.expm1(rate + each).ravel() for each in excess])

    def nearest(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
        return np.abs(values.reshape(-1, 1) - grid).argmin(axis=1)

    next_yield, next_rate = 0.88 * dividend + 0.15 * to_yield, 0.0025 + 0.75 * rate + 0.01 * to_rate
    moves = np.column_stack(
        [np.arange(9).repeat(outcomes), 3 * nearest(next_yield, yields) + nearest(next_rate, rates)]
    )
    markov = MarkovStates(tuple(f"state{k}" for k in range(9)), (moves,) * years, "state4")
    chances = (np.full(len(moves), 1 / outcomes),) * years
    return Lattice(("stocks", "bonds", "private"), chances, (returns,) * years, series=("bills",), markov=markov)


def couple(years: int, seed: int, outcomes: int = 10) -> Problem:
    """A couple of 65 whose accounts, tax and annuity all come from an edit. Each asset is listed for each account."""
    market = Assumptions({"stocks": 0.055, "bonds": 0.018}, {"stocks": 0.17, "bonds": 0.06}, 0.1, period="year")
    assets = tuple(map(" ".join, itertools.product(("taxable", "deferred", "exempt"), ("stocks", "bonds"))))
    one_lives = np.exp(np.exp((65 - 89) / 9.5) - np.exp((65 + np.arange(years + 1) - 89) / 9.5))
    someone_lives, survival = 1 - (1 - one_lives) ** 2, one_lives[1:] / one_lives[:-1]
    annuity_price = 1.1 * someone_lives[1:years] @ 1.018 ** -np.arange(1, years)
    rises = {30_000: 0.10, 53_850: 0.02, 126_950: 0.10, 236_700: 0.02, 424_600: 0.08}  # of the rate, at each income

    def edit(stage):
        unit, both, held = stage.initial_wealth, stage.outcomes[0].returns["both"], stage.holding_before
        pension, annuity = (32_000 + 16_000 * both) / unit, stage.carry("annuity", 0)
        from_deferred, from_exempt = (sum(stage.sell[a] - stage.buy[a] for a in assets[k : k + 2]) for k in (2, 4))
        stage.conversion, stage.premium = pyo.Var(within=pyo.NonNegativeReals), pyo.Var(within=pyo.NonNegativeReals)
        if stage.period:
            stage.premium.fix(0)
        required = (stage.period >= 8) / max(33.3 - 0.85 * stage.period, 6) * sum(held[a] for a in assets[2:4])
        stage.rules = pyo.ConstraintList()
        stage.rules.add(annuity.after == annuity.before + stage.premium / annuity_price)
        stage.rules.add(from_deferred >= stage.conversion + required)
        stage.rules.add(from_exempt >= -stage.conversion)
        stage.rules.add(from_deferred >= stage.conversion + stage.premium)

        income = from_deferred - stage.premium + annuity.before + 0.85 * pension
        income += 0.015 * held["taxable stocks"] + 0.04 * held["taxable bonds"]
        stage.above = pyo.Var(list(rises), within=pyo.NonNegativeReals)
        for start in rises:
            stage.rules.add(stage.above[start] >= income - (1 + both) / 2 * start / unit)
        tax = sum(rise * stage.above[start] for start, rise in rises.items())
        stage.other_costs += tax + stage.premium - annuity.before - pension

    drawn = np.tile(market.lattice(1, outcomes=outcomes, seed=seed).returns[0], (3, 3))
    moves = np.repeat([[0, 0], [0, 1], [1, 1]], outcomes, axis=0)  # from both to both, both to one, and one to one
    chances = tuple(np.repeat([stay, 1 - stay, 1], outcomes) / outcomes for stay in survival / (2 - survival))
    returns, markov = (
        np.column_stack([drawn, moves[:, 0] == 0]),
        MarkovStates(("both", "one"), (moves,) * years, "both"),
    )
    return Problem(
        scenarios=Lattice(assets, chances, (returns,) * years, series=("both",), markov=markov),
        utility=PowerUtility(4),
        of="spending",
        discount=list(0.98 * someone_lives[1:] / someone_lives[:-1]),
        period="year",
        holdings=dict(zip(assets, [300e3, 200e3, 550e3, 450e3, 150e3, 50e3], strict=True)),
        sell_cost={"taxable stocks": 0.06},
        edits=[edit],
    )


def book(count: int, months: int, outcomes: int, seed: int) -> Problem:
    """A 130/30 book with forecasts that fade, market impact, a locked position and a limit on active risk."""
    random, stocks = np.random.default_rng(seed), tuple(f"S{k}" for k in range(count))
    loadings = np.column_stack([random.normal(0.045, 0.01, count), random.normal(0, 0.015, (count, 2))])
    own_risk = random.uniform(0.03, 0.07, count)
    covariance = loadings @ loadings.T + np.diag(own_risk**2)
    usual, forecast = 0.006 * covariance.mean(axis=1) / covariance.mean(), 0.15 * own_risk * random.normal(size=count)
    surprises = matched_normals(random, outcomes, covariance)
    sizes = np.r_[0, np.geomspace(0.002, 0.15, 7)]  # a trade of q costs 0.01 × q^1.5 at these
    slopes = 0.01 * np.diff(sizes**1.5) / np.diff(sizes)
    chords = list(zip(slopes.tolist(), (0.01 * sizes[1:] ** 1.5 - slopes * sizes[1:]).tolist(), strict=True))

    def edit(stage):
        invested = sum(stage.holding.values()) + stage.cash
        stage.short, stage.impact = (pyo.Var(stocks, within=pyo.NonNegativeReals) for _ in range(2))
        stage.tilt, stage.behind = pyo.Var(stocks), pyo.Var(range(outcomes), within=pyo.NonNegativeReals)
        stage.rules = rules = pyo.ConstraintList()
        for stock in stocks:
            stage.holding[stock].setlb(-0.3)
            rules.add(stage.short[stock] >= -stage.holding[stock])
            rules.add(stage.tilt[stock] == stage.holding[stock] - invested / count)
            for slope, intercept in chords:
                rules.add(stage.impact[stock] >= intercept + slope * (stage.buy[stock] + stage.sell[stock]))
        for k, surprise in enumerate(surprises.tolist()):
            rules.add(stage.behind[k] >= -sum(x * stage.tilt[a] for x, a in zip(surprise, stocks, strict=True)))
        rules.add(2 * sum(stage.behind.values()) / outcomes <= 0.7979 * 0.02 / 12**0.5 * invested)
        rules.add(sum(stage.short.values()) <= 0.3 * invested)
        rules.add(stage.cash <= 0.01 * invested)
        stage.buy["S3"].fix(0)
        stage.sell["S3"].fix(0)
        stage.other_costs += sum(stage.impact.values()) + 0.005 / 12 * sum(stage.short.values())

    returns = tuple(usual + forecast * 0.5 ** (month / 2) + surprises for month in range(months))
    return Problem(
        scenarios=Lattice(stocks, (np.full(outcomes, 1 / outcomes),) * months, returns),
        utility=PowerUtility(3),
        of="final_wealth",
        holdings=500e6 / count,
        buy_cost=0.0005,
        sell_cost=0.0005,
        edits=[edit, Limits(max_turnover=0.5)],
    )
