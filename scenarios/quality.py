"""How far a tree or a lattice can be trusted."""

import re

import numpy as np
import pandas as pd

from .errors import some_of
from .sampling import ReturnModel
from .tree import Scenarios

_EXCESS = re.compile(
    r"(?i)excess|(?:equity|risk|market|term).?premium$|(?:[-−–_ .]|minus|less|mkt|rm)\s*(?:rf|risk.?free)(?![a-z])"
    r"|^e?x_?ret|[_ .](?:xs|ex_?ret)$"
)
_FACTORS = {"smb", "hml", "rmw", "cma", "mom", "umd", "wml", "qmj", "bab"}  # one alone may be a ticker


def _dominated(returns: np.ndarray) -> int:
    """The number of nodes at which one asset beats all the others in every branch."""
    best = returns.argmax(axis=2)
    return int((best == best[:, :1]).all(axis=1).sum()) if returns.shape[2] > 1 else 0


def quality(scenarios: Scenarios, model: ReturnModel | None = None) -> pd.DataFrame:
    """For each period: its size, nodes that one asset dominates, and the worst errors against a model."""
    rows = []
    for period in range(scenarios.periods):
        fans = list(scenarios.branchings(period))
        row: dict[str, float] = {
            "nodes": sum(len(p) for p, _ in fans),
            "fewest branches": min(p.shape[1] for p, _ in fans),
            "dominated nodes": sum(_dominated(returns[..., : len(scenarios.assets)]) for _, returns in fans),
        }
        if model is not None:
            errors = np.max([_errors(p[:200], returns[:200], model) for p, returns in fans], axis=0)
            row |= dict(zip(("mean error", "volatility error", "correlation error"), errors, strict=True))
        rows.append(row)
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="period"))


def _errors(probability: np.ndarray, returns: np.ndarray, model: ReturnModel) -> np.ndarray:
    """Of the assets alone, since a series may be in money."""
    assets = len(model.assets)
    wanted, returns = model.covariance[:assets, :assets], returns[..., :assets]
    spread = np.sqrt(np.diag(wanted))
    worst = np.zeros(3)
    for p, outcomes in zip(probability, returns, strict=True):
        mean = p @ outcomes
        covariance = (outcomes - mean).T @ ((outcomes - mean) * p[:, None])
        own = np.sqrt(np.diag(covariance))
        correlations = [c / np.maximum(np.outer(s, s), 1e-24) for c, s in ((covariance, own), (wanted, spread))]
        errors = (mean - model.mean[:assets], own - spread, correlations[0] - correlations[1])
        worst = np.maximum(worst, [np.abs(error).max() for error in errors])
    return worst


def _named_as_excess_returns(assets: tuple[str, ...]) -> list[str]:
    suspects = [name for name in assets if _EXCESS.search(name) or name.strip().lower() in _FACTORS]
    return suspects if len(suspects) > 1 else [name for name in suspects if _EXCESS.search(name)]


def scenario_warnings(scenarios: Scenarios) -> list[str]:
    """Reasons why the advice from these scenarios may be too good to be true."""
    branches = quality(scenarios)["fewest branches"]
    assets, found = len(scenarios.assets), []
    if scenarios.outcomes(0).returns[:, :assets].min() > 0.5:
        found.append("every return of the first period is above 50%; scenarios take net returns, 0.05 for +5%")
    elif (mean := np.dot(*scenarios.outcomes(0))[:assets]).max() > 10:
        found.append(
            f"'{scenarios.assets[mean.argmax()]}' returns {mean.max():,.0%} on average; "
            "if it is money and no asset, list it in market.series"
        )
    if excess := _named_as_excess_returns(scenarios.assets):
        found.append(
            f"by name, {some_of(excess)} may be an excess return or a long-short factor, but is taken for the total "
            "return of an asset; add the risk-free rate to that column, or leave the column out"
        )
    if (branches == 1).any():
        found.append(
            f"the scenarios know the future: in period {branches.idxmin()} a node has one branch, so the plan "
            "trades on returns that nobody can foresee; give every period several outcomes"
        )
    thin = branches[(branches > 1) & (branches <= assets)]
    if len(thin):
        found.append(
            f"the scenarios are thin: {thin.min()} outcomes in period {thin.idxmin()} cannot show the risks of "
            f"{assets} assets, so the plan looks safer than it is; use a lattice with more outcomes than assets"
        )
    return found
