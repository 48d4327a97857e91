"""Signs that a valid problem is not the one that its author meant."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ...models import Limits, Problem
from ..lp.compiled import Compiled
from . import expected_returns
from .expected_returns import cash_return

# Over cash, a year. Whole stock markets have paid premiums of 4% to 8%, at Sharpe ratios of 0.3 to 0.5.
_HIGHEST_PREMIUM, _HIGHEST_SHARPE, _LEAST_PREMIUM = 0.2, 1.0, 0.02
_HIGHEST_RATE = 0.12  # of interest or inflation, a year
_HELD = 0.1  # of wealth: a position that the advice rests on


def problem_warnings(model: Compiled) -> list[str]:
    return [*_about_costs(model), *_about_discounts(model), *_about_tails(model), *dict.fromkeys(_about_series(model))]


def advice_warnings(problem: Problem, first_stage: pd.Series, has_states: bool) -> list[str]:
    """If today's portfolio is expected to earn more than markets pay. `first_stage` is its money, cash last."""
    whole, each, cash = (
        expected_returns.of_portfolio(problem, first_stage),
        expected_returns.by_asset(problem),
        cash_return(problem),
    )
    is_held = first_stage.iloc[:-1].abs() >= _HELD * first_stage.sum()
    premiums = ((each["mean"] - cash) * np.sign(first_stage.iloc[:-1]))[is_held]
    if (premiums > _HIGHEST_PREMIUM).any() and whole.notna()["mean"]:
        asset = premiums.idxmax()
        claim = f"'{asset}' earning {_yearly(each['mean'][asset])}"
    elif whole["mean"] - cash > _HIGHEST_SHARPE * whole["volatility"] + _LEAST_PREMIUM:
        claim = f"earning {_yearly(whole['mean'])} with a volatility of {whole['volatility']:.0%}"
    else:
        return []
    cure = f"check the scenarios, and that their period is a {problem.period}"
    if problem.scenarios.history is not None:
        cure = "state your own means with overall_return or expected_returns, or shrink past ones with mean_shrinkage"
    if has_states and problem.scenarios.history is not None:
        cure = "a state's means are those of its own past periods, noise and all; use fewer states, or no signal"
    return [f"the advice rests on {claim} while cash earns {cash:.1%}, which is more than markets pay; {cure}"]


def _yearly(rate: float) -> str:
    return f"{rate:.0%} a year" if rate < 10 else "over 1,000% a year"


def _about_costs(model: Compiled) -> Iterator[str]:
    if (dearest := max(model.data.buy_cost.max(), model.data.sell_cost.max())) >= 0.1:
        yield f"a trade costs {dearest:.0%} of its amount; costs are fractions, 0.005 for 0.5%"


def _about_discounts(model: Compiled) -> Iterator[str]:
    if (typical := np.median(model.problem.discount)) < 0.5:
        yield f"a discount of {typical:g} makes the future count for little; it is a factor, 0.96 for a rate of 4%"


def _about_tails(model: Compiled) -> Iterator[str]:
    for limits in model.problem.edits:
        if isinstance(limits, Limits) and limits.max_cvar and (tail := limits.max_cvar["tail"]) > 0.5:
            yield f"max_cvar is of the worst {tail:.0%} of outcomes; for a confidence level of 95%, its tail is 0.05"


def _about_series(model: Compiled) -> Iterator[str]:
    problem, added = model.problem, [state for own in model.dynamics.added for state in own]
    for name in _series_among(problem.risk_free, problem.inflation):
        values = model.data.columns[name]
        if (yearly := (1 + values.median) ** problem.periods_a_year - 1) > _HIGHEST_RATE:
            yield (
                f"'{name}' is {values.median:.1%} a {problem.period}, which comes to {_yearly(yearly)}; if it is a "
                'rate a year, read it from history as a "yield", or restate it for one period'
            )
        elif (values.highest - values.lowest) * np.sqrt(problem.periods_a_year) > 0.8:
            yield (
                f"'{name}' runs from {values.lowest:.0%} to {values.highest:.0%} a {problem.period}, which is wild "
                "for a rate; among prices, a series must be an index that grows at that rate, or be read as a 'yield'"
            )
    for name in _series_among(problem.cash_flows, *(state.flow for state in added)):
        if 0 < np.abs(model.data.columns[name]).max() < min(1e-4 * problem.wealth, 1):
            yield f"'{name}' is taken for money, but is next to nothing; from history, read it as an \"amount\""
    for state in added:
        if problem.inflation and isinstance(state.growth, str) and state.nominal is None:
            yield (
                f"amounts are in today's money, so state '{state.name}' grows by '{state.growth}' on top of inflation; "
                "give stage.carry nominal=True if that series includes inflation, and else nominal=False"
            )


def _series_among(*given: object) -> list[str]:
    return [name for name in given if isinstance(name, str)]
