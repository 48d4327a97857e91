"""Compare ways to estimate expected returns, on simulated markets and on the example's years before 2013.

Each is scored by the certainty equivalent a year, at a risk aversion of 5, that it gains over equal weights. To keep
this quick, weights are those of mean and variance, with no short sales, no loans and no costs.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from bench import HERE
from hedgetree.scenarios import ReturnModel, example_prices, period_returns
from scipy.optimize import nnls
from write_up import markdown, replace_between

MARKS = "<!-- measured: written by benchmarks/priors.py -->", "<!-- end of priors -->"
RISK_AVERSION, RISK_FREE, MARKETS = 5, 0.02 / 12, 300
Moments = tuple[np.ndarray, np.ndarray]  # a month's mean and covariance


def stocks(random: np.random.Generator) -> Moments:
    """Premiums rise with beta at half the slope of the CAPM, and each stock is mispriced by about 2% a year."""
    count = random.choice([10, 20, 40])
    beta, own = random.normal(1, 0.3, count), random.uniform(0.15, 0.4, count)
    sectors = np.eye(5)[random.integers(5, size=count)]
    covariance = 0.16**2 * np.outer(beta, beta) + 0.1**2 * sectors @ sectors.T + np.diag(own**2)
    premium = random.normal(0.4, 0.15) * 0.16 * (1 + beta) / 2 + random.normal(0, 0.02, count)
    return RISK_FREE + premium / 12, covariance / 12


def industries(random: np.random.Generator) -> Moments:
    """The same with less risk of their own, and mispriced by about 1.5% a year."""
    beta, own = random.normal(1, 0.2, 12), random.uniform(0.06, 0.14, 12)
    premium = random.normal(0.4, 0.15) * 0.16 * (1 + beta) / 2 + random.normal(0, 0.015, 12)
    return RISK_FREE + premium / 12, (0.16**2 * np.outer(beta, beta) + np.diag(own**2)) / 12


def classes(random: np.random.Generator) -> Moments:
    """Three of stocks, three of bonds and gold, with Sharpe ratios of 0.3 ± 0.1 together and ± 0.1 each."""
    volatility = np.array([0.16, 0.18, 0.23, 0.03, 0.06, 0.11, 0.16])
    loadings = np.array([[0.9, 0], [0.85, 0], [0.8, 0], [0.1, 0.8], [0.2, 0.85], [-0.1, 0.9], [0.05, 0.2]])
    correlation = loadings @ loadings.T + np.diag(1 - (loadings**2).sum(axis=1))
    sharpe = random.normal(0.3, 0.1) + random.normal(0, 0.1, 7)
    return RISK_FREE + sharpe * volatility / 12, correlation * np.outer(volatility, volatility) / 12


def candidates() -> Iterator[dict]:
    yield {}
    yield {"mean_shrinkage": "auto"}
    for prior, share, sharpe in itertools.product(("equal_sharpe", "reference"), ("auto", 0.8, 1), (None, 0.4, 0.5)):
        yield {"mean_prior": prior, "mean_shrinkage": share, "overall_sharpe": sharpe}


def weights(past: pd.DataFrame, settings: dict) -> np.ndarray:
    """They maximise mean − γ/2 · variance. A heavy row makes them sum to 1 with cash."""
    monthly = {key: value / 12**0.5 if key == "overall_sharpe" and value else value for key, value in settings.items()}
    model = ReturnModel(past, covariance_shrinkage="auto" if settings else 0, risk_free=RISK_FREE, **monthly)
    root = np.linalg.cholesky(RISK_AVERSION * model.covariance)
    matrix = np.vstack([np.column_stack([root.T, np.zeros(len(root))]), np.full(len(root) + 1, 1e3)])
    return nnls(matrix, np.append(np.linalg.solve(root, model.mean - RISK_FREE), 1e3))[0][:-1]


def on_simulated(market: Callable[[np.random.Generator], Moments], settings: dict) -> float:
    """The mean gain over markets with 5, 10 or 30 years of history, under their true moments."""
    random, gains = np.random.default_rng(0), []
    for _ in range(MARKETS):
        mean, covariance = market(random)
        past = pd.DataFrame(random.multivariate_normal(mean, covariance, random.choice([60, 120, 360]))).add_prefix("A")
        both = np.array([weights(past, settings), np.full(len(mean), 1 / len(mean))])
        ours, equal = both @ (mean - RISK_FREE) - RISK_AVERSION / 2 * (both @ covariance * both).sum(axis=1)
        gains.append(12 * (ours - equal))
    return float(np.mean(gains))


def on_the_example(settings: dict) -> float:
    """Month by month from 1995 to 2012, each time on the past alone."""
    returns = period_returns(example_prices().loc[:"2012"])
    excess = returns.to_numpy()[60:] - RISK_FREE
    held = np.array([weights(returns.iloc[:month], settings) for month in range(60, len(returns))])
    growth = 1 + RISK_FREE + np.array([(held * excess).sum(axis=1), excess.mean(axis=1)])
    ours, equal = (growth ** (1 - RISK_AVERSION)).mean(axis=1) ** (12 / (1 - RISK_AVERSION))
    return float(ours - equal)


def main() -> None:
    table = [["prior", "shrinkage", "Sharpe ratio", "stocks", "industries", "classes", "example", "mean"]]
    for settings in candidates():
        gains = [on_simulated(market, settings) for market in (stocks, industries, classes)]
        gains.append(on_the_example(settings))
        named = [settings.get("mean_prior", "average"), settings.get("mean_shrinkage", 0)]
        named.append(settings.get("overall_sharpe") or "the past's")
        table.append([*map(str, named), *(f"{100 * gain:+.2f}" for gain in (*gains, np.mean(gains)))])
        print(*table[-1], sep="\t", flush=True)
    replace_between(HERE.parent / "docs" / "explanation" / "estimates.md", MARKS, markdown(table))


if __name__ == "__main__":
    main()
