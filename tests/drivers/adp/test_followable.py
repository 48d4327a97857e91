"""A converged policy keeps every rule on the worst paths of its lattice, by a search that uses only `Policy.trades`."""

import numpy as np
import pytest
from hedgetree.drivers import Infeasible, read_problem, solve
from support import hedgetree

PAID_A_YEAR, INTEREST = 0.04, 0.03  # as in the pension template


def after_a_year(policy, problem, period, fund):
    """Return (outcomes, 5): three holdings, cash and the liability after the policy's trades and each outcome."""
    assets, (*holdings, cash, liability) = list(problem.assets), fund
    states = {"liability": liability / problem.wealth}
    trades = policy.trades(period, dict(zip(assets, holdings, strict=True)), cash, states=states)
    held, returns = np.maximum(holdings + trades[assets].to_numpy(), 0), problem.scenarios.returns[period]
    cash = np.full(len(returns), (cash + trades["cash"]) * (1 + INTEREST))
    return np.column_stack([held * (1 + returns[:, :3]), cash, (1 - PAID_A_YEAR) * liability * (1 + returns[:, 3])])


def lowest_funding(policy, problem, liability, width):
    """Follow the least funded paths, and those on which one bad outcome repeats. `trades` raises where it is stuck."""
    today = np.array([*(problem.holdings[asset] for asset in problem.assets), 0.0, liability])
    funds, repeated, lowest = today[None], None, np.inf
    for period in range(problem.periods):
        children = np.stack([after_a_year(policy, problem, period, fund) for fund in funds])  # (funds, outcomes, 5)
        funding = children[..., :4].sum(axis=-1) / children[..., 4]
        lowest = min(lowest, funding.min())
        if repeated is None:
            repeated = np.argsort(funding[0])[:width]
        again = children[np.arange(len(repeated)) % len(funds), repeated % funding.shape[1]]
        funds = np.vstack([again, children.reshape(-1, 5)[np.argsort(funding.ravel())[:width]]])
    return lowest


def test_the_pension_template_stays_funded_on_its_worst_paths(tmp_path):
    hedgetree("init", tmp_path, "--template", "pension")
    problem, options = read_problem(tmp_path / "problem.toml", {"scenarios.seed": 1})
    result = solve(problem, options)
    assert result.status == "converged"
    assert not result.warnings
    assert lowest_funding(result.policy, problem, 100e6, width=12) >= 1 - 1e-7


def test_the_search_finds_a_fund_that_is_stuck(tmp_path):
    hedgetree("init", tmp_path, "--template", "pension")
    problem, options = read_problem(tmp_path / "problem.toml", {"scenarios.periods": 3})
    with pytest.raises(Infeasible):
        lowest_funding(solve(problem, options).policy, problem, 130e6, width=2)
