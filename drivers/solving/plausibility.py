"""Warnings that a valid problem is probably not the one that its author meant, such as one with a slip in its units."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...models import Limits, Problem
from ...models.problem import lengths_of
from ..lp.compiled import Compiled
from . import expected_returns

# A premium is a yearly return over cash. Whole stock markets have paid 4% to 8%, at Sharpe ratios of 0.3 to 0.5.
_HIGHEST_PREMIUM, _HIGHEST_SHARPE = 0.2, 1.0
_FREE_PREMIUM = 0.02  # this much is allowed without any risk, so that a safe bond draws no warning
_LARGE_WEIGHT = 0.1  # the advice rests on any position that has this share of wealth
_HIGHEST_COST = 0.1  # a cost this high is probably a percentage
_LOWEST_DISCOUNT = 0.5  # a smaller discount factor is probably a rate
_LARGEST_TAIL = 0.5  # a larger tail of CVaR is probably a confidence level
_HIGHEST_RATE, _WIDEST_RANGE = 0.12, 0.8  # these are the yearly limits for a series of interest or inflation
_LEAST_FLOW = 1e-4  # a series of money that stays below this share of wealth, and below 1, probably holds returns


def advice_warnings(problem: Problem, first_stage: pd.Series, has_states: bool) -> list[str]:
    """Warn if today's portfolio is expected to earn more than markets pay.

    `first_stage` is the money after today's trades, with cash last. `has_states` says if there are Markov states.
    """
    portfolio = expected_returns.of_portfolio(problem, first_stage)
    means, cash = expected_returns.by_asset(problem)["mean"], expected_returns.cash_return(problem)
    positions = first_stage.iloc[:-1]
    premiums = (means - cash) * np.sign(positions)  # a short position earns the opposite of the asset's premium
    premiums = premiums[positions.abs() >= _LARGE_WEIGHT * first_stage.sum()]
    if (premiums > _HIGHEST_PREMIUM).any() and pd.notna(portfolio["mean"]):
        claim = f"'{premiums.idxmax()}' earning {_yearly(means[premiums.idxmax()])}"
    elif portfolio["mean"] - cash > _HIGHEST_SHARPE * portfolio["volatility"] + _FREE_PREMIUM:
        claim = f"earning {_yearly(portfolio['mean'])} with a volatility of {portfolio['volatility']:.0%}"
    else:
        return []
    if problem.scenarios.history is None:
        cure = f"check the scenarios, and that their period is a {problem.period}"
    elif has_states:
        cure = "a state's means are those of its own past periods, noise and all; use fewer states, or no signal"
    else:
        cure = "state your own means with overall_return or expected_returns, or shrink past ones with mean_shrinkage"
    return [f"the advice rests on {claim} while cash earns {cash:.1%}, which is more than markets pay; {cure}"]


def _yearly(rate: float) -> str:
    return f"{rate:.0%} a year" if rate < 10 else "over 1,000% a year"


def problem_warnings(model: Compiled) -> list[str]:
    """Return the warnings that can be given before solving."""
    return [*_parameter_warnings(model), *dict.fromkeys(_series_warnings(model))]


def _parameter_warnings(model: Compiled) -> Iterator[str]:
    """Warn of a cost, a discount or a tail of CVaR that seems to be in the wrong units."""
    if (dearest := max(model.data.buy_cost.max(), model.data.sell_cost.max())) >= _HIGHEST_COST:
        yield f"a trade costs {dearest:.0%} of its amount; costs are fractions, 0.005 for 0.5%"
    if (typical := np.median(model.problem.discount)) < _LOWEST_DISCOUNT:
        yield f"a discount of {typical:g} makes the future count for little; it is a factor, 0.96 for a rate of 4%"
    for limits in model.problem.edits:
        if isinstance(limits, Limits) and limits.max_cvar and (tail := limits.max_cvar["tail"]) > _LARGEST_TAIL:
            yield f"max_cvar is of the worst {tail:.0%} of outcomes; for a confidence level of 95%, its tail is 0.05"


def _series_warnings(model: Compiled) -> Iterator[str]:
    """Warn of a series that seems to have been read as the wrong kind, or that may count inflation twice."""
    problem, added = model.problem, [state for states in model.dynamics.added for state in states]
    year = problem.periods_a_year / float(lengths_of(problem).max())  # so many of the longest periods make a year
    for name in _series_among(problem.risk_free, problem.inflation):
        values = model.data.columns[name]
        if (yearly := (1 + values.median) ** year - 1) > _HIGHEST_RATE:
            yield (
                f"'{name}' is {values.median:.1%} a {problem.period}, which comes to {_yearly(yearly)}; if it is a "
                'rate a year, read it from history as a "yield", or restate it for one period'
            )
        elif (values.highest - values.lowest) * np.sqrt(year) > _WIDEST_RANGE:
            yield (
                f"'{name}' runs from {values.lowest:.0%} to {values.highest:.0%} a {problem.period}, which is wild "
                "for a rate; among prices, a series must be an index that grows at that rate, or be read as a 'yield'"
            )
    for name in _series_among(problem.cash_flows, *(state.flow for state in added)):
        if 0 < np.abs(model.data.columns[name]).max() < min(_LEAST_FLOW * problem.wealth, 1):
            yield f"'{name}' is taken for money, but is next to nothing; from history, read it as an \"amount\""
    for state in added:
        if problem.inflation and isinstance(state.growth, str) and state.nominal is None:
            yield (
                f"amounts are in today's money, so state '{state.name}' grows by '{state.growth}' on top of inflation; "
                "give stage.carry nominal=True if that series includes inflation, and else nominal=False"
            )


def _series_among(*numbers_or_names: object) -> list[str]:
    """Return the arguments that are names of series, rather than fixed numbers."""
    return [name for name in numbers_or_names if isinstance(name, str)]
