"""Scoring a backtest: each policy's measures of performance, and confidence intervals for hedgetree's lead."""

import math
import warnings

import numpy as np
import pandas as pd

from ...models import Problem
from ...models.data import ProblemData
from .measures import absolute_measures, performance
from .rivals import POLICY_NAMES
from .walk_forward import History, Ledger

_RESAMPLES = 2000  # this leaves 50 resamples beyond each end of a 95% interval
_BATCHES = 20  # the resamples are measured in batches, to bound the memory


def score(problem: Problem, history: History, ledger: Ledger, seed: int) -> dict[str, pd.DataFrame]:
    """Return the tables of a `Backtest`, by field name. Returns are net of costs, and exclude cash flows."""
    periods, policies = len(ledger.after), POLICY_NAMES
    dates = history.dates[: periods + 1].rename("date")
    net_worth = ledger.before.sum(axis=2)
    wealth = np.maximum(net_worth, 0)  # (periods + 1, policies)
    gains = net_worth[1:] - history.flows[:periods, None] - wealth[:-1]
    traded = np.abs(ledger.after - ledger.before[:-1])[..., :-1].sum(axis=2)
    costs = np.maximum(wealth[:-1] - ledger.after.sum(axis=2), 0)
    opening_wealth = np.where(wealth[:-1] > 0, wealth[:-1], np.inf)  # so a ruined policy's rates are 0
    rates = (np.array([gains, traded, costs]) / opening_wealth).swapaxes(1, 2)  # (3, policies, periods)
    interest = history.growth[:periods, -1].mean() ** problem.periods_a_year - 1

    measures = pd.DataFrame(_measures(problem, rates, interest), pd.Index(policies, name="policy"))
    differences = _differences(problem, rates, interest, measures, seed)
    measures["costs_paid"] = costs.sum(axis=0)
    if history.benchmark is not None:
        returns = pd.DataFrame(rates[0].T, dates[1:], policies)
        measures = measures.join(performance(returns, problem.period, interest, history.benchmark).loc[:, "beta":])
    money = pd.DataFrame(ledger.after[:, 0], dates[:-1], [*problem.assets, "cash"])
    weights = money / np.maximum(ledger.after[:, 0].sum(axis=1, keepdims=True), 1e-300)  # all 0 after ruin
    wealth_table = pd.DataFrame(wealth, dates, policies)
    return {"wealth": wealth_table, "weights": weights, "measures": measures, "differences": differences}


def _measures(problem: Problem, rates: np.ndarray, interest: float) -> dict[str, np.ndarray]:
    """Return the yearly measures by name. Each has the shape of `rates` without its first and last axes.

    `rates` is (3, ..., periods), and holds the gains, the turnover and the costs as shares of wealth. `interest` is
    what cash earned in an average year.
    """
    (returns, turnover, costs), year = rates, problem.periods_a_year
    curve, periods = ProblemData.of(problem).objective.curve, rates.shape[-1]
    mean_utility = np.apply_along_axis(curve.mean_scaled, -1, 1 + returns, np.full(periods, 1 / periods), 1.0)
    return absolute_measures(returns, year, interest) | {
        "turnover": year * turnover.mean(axis=-1),
        "costs": year * costs.mean(axis=-1),
        "certainty_equivalent": np.maximum(curve.certainty_equivalent(mean_utility, 1.0), 0) ** year - 1,
    }


def _differences(
    problem: Problem, rates: np.ndarray, interest: float, measures: pd.DataFrame, seed: int
) -> pd.DataFrame:
    """Return hedgetree's lead over each rival in each measure, with a 95% interval from a block bootstrap."""
    resamples = block_resamples(rates.shape[-1], _RESAMPLES, np.random.default_rng(seed))
    batches = [_measures(problem, rates[..., batch], interest) for batch in np.split(resamples, _BATCHES)]
    resampled = np.concatenate([list(batch.values()) for batch in batches], axis=-1)  # (measures, policies, resamples)
    leads = (resampled[:, :1] - resampled[:, 1:]).swapaxes(0, 1)  # (rivals, measures, resamples)
    with warnings.catch_warnings(action="ignore"):  # a riskless policy has no Sharpe ratio
        low, high = np.nanquantile(leads, [0.025, 0.975], axis=-1)
    observed = (measures.iloc[0] - measures.iloc[1:]).to_numpy()
    index = pd.MultiIndex.from_product([measures.index[1:], measures.columns], names=["against", "measure"])
    return pd.DataFrame({"difference": observed.ravel(), "low": low.ravel(), "high": high.ravel()}, index)


def block_resamples(count: int, resamples: int, random: np.random.Generator) -> np.ndarray:
    """Resample `count` periods by the circular block bootstrap, and return their numbers as (resamples, count).

    Each block is about count^(1/3) consecutive periods, which keeps the short-run dependence of returns.
    """
    length = max(round(count ** (1 / 3)), 1)
    starts = random.integers(count, size=(resamples, math.ceil(count / length), 1))
    return ((starts + np.arange(length)) % count).reshape(resamples, -1)[:, :count]
