"""Measures of how well a tree or a lattice represents the market, and warnings about scenarios that mislead."""

import re

import numpy as np
import pandas as pd

from .errors import some_of
from .lengths import joined_moments
from .sampling import ReturnModel
from .tree import Scenarios

_EXCESS = re.compile(
    r"(?i)excess|(?:equity|risk|market|term).?premium$|(?:[-−–_ .]|minus|less|mkt|rm)\s*(?:rf|risk.?free)(?![a-z])"
    r"|^e?x_?ret|[_ .](?:xs|ex_?ret)$"
)
_MOST_NODES = 200  # of each group are compared with the model, to keep the check fast
_FACTORS = {"smb", "hml", "rmw", "cma", "mom", "umd", "wml", "qmj", "bab"}  # long-short factors, or tickers


def _dominated(returns: np.ndarray) -> int:
    """Count the nodes at which one asset beats all others in every branch. `returns` is (nodes, branches, assets)."""
    best = returns.argmax(axis=2)
    return int((best == best[:, :1]).all(axis=1).sum()) if returns.shape[2] > 1 else 0


def quality(scenarios: Scenarios, model: ReturnModel | None = None) -> pd.DataFrame:
    """Tabulate each period's size, its dominated nodes, and its worst errors against a model."""
    rows = []
    for period in range(scenarios.periods):
        groups = list(scenarios.branchings(period))
        row: dict[str, float] = {
            "nodes": sum(len(p) for p, _ in groups),
            "fewest branches": min(p.shape[1] for p, _ in groups),
            "dominated nodes": sum(_dominated(returns[..., : len(scenarios.assets)]) for _, returns in groups),
        }
        if model is not None:
            length = int(scenarios.lengths[period]) if scenarios.lengths else 1
            by_group = [_errors(p[:_MOST_NODES], returns[:_MOST_NODES], model, length) for p, returns in groups]
            errors = np.max(by_group, axis=0)
            row |= dict(zip(("mean error", "volatility error", "correlation error"), errors, strict=True))
        rows.append(row)
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="period"))


def _errors(probability: np.ndarray, returns: np.ndarray, model: ReturnModel, length: int) -> np.ndarray:
    """Return the largest absolute errors in a mean, a volatility and a correlation, over some nodes.

    `probability` is (nodes, branches), and `returns` is (nodes, branches, columns). Series are ignored, since a series
    may be in money.
    """

    def moments(mean: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, ...]:
        volatility = np.sqrt(np.diag(covariance))
        return mean, volatility, covariance / np.maximum(np.outer(volatility, volatility), 1e-24)

    assets = len(model.assets)
    of_one_period = model.mean[:assets], model.covariance[:assets, :assets]
    targets = moments(*joined_moments(*of_one_period, np.ones(assets, bool), length))
    errors = []
    for p, outcomes in zip(probability, returns[..., :assets], strict=True):
        mean = p @ outcomes
        at_node = moments(mean, (outcomes - mean).T @ ((outcomes - mean) * p[:, None]))
        errors.append([np.abs(actual - target).max() for actual, target in zip(at_node, targets, strict=True)])
    return np.max(errors, axis=0)


def _named_as_excess_returns(assets: tuple[str, ...]) -> list[str]:
    """Return the names that suggest an excess return or a factor. A single factor's name is taken for a ticker."""
    suspects = [name for name in assets if _EXCESS.search(name) or name.strip().lower() in _FACTORS]
    return suspects if len(suspects) > 1 else [name for name in suspects if _EXCESS.search(name)]


def scenario_warnings(scenarios: Scenarios) -> list[str]:
    """Return a message for each reason why the advice from these scenarios may be too good to be true."""
    branches = quality(scenarios)["fewest branches"]
    assets, messages = len(scenarios.assets), []
    if scenarios.outcomes(0).returns[:, :assets].min() > 0.5:
        messages.append("every return of the first period is above 50%; scenarios take net returns, 0.05 for +5%")
    elif (mean := np.dot(*scenarios.outcomes(0))[:assets]).max() > 10:  # no asset returns 1,000% a period
        messages.append(
            f"'{scenarios.assets[mean.argmax()]}' returns {mean.max():,.0%} on average; "
            "if it is an amount of money and not an asset, list it in market.series"
        )
    if excess := _named_as_excess_returns(scenarios.assets):
        messages.append(
            f"judging by name, {some_of(excess)} may be an excess return or a long-short factor, but is taken for "
            "an asset's total return; add the risk-free rate to that column, or leave the column out"
        )
    if (branches == 1).any():
        messages.append(
            f"the scenarios know the future: in period {branches.idxmin()} a node has one branch, so the plan "
            "trades on returns that nobody can foresee; give every period several outcomes"
        )
    thin = branches[(branches > 1) & (branches <= assets)]
    if len(thin):
        messages.append(
            f"the scenarios are thin: {thin.min()} outcomes in period {thin.idxmin()} cannot show the risks of "
            f"{assets} assets, so the plan looks safer than it is; use a lattice with more outcomes than assets"
        )
    return messages
