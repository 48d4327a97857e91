"""Self-contained HTML reports."""

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from importlib.resources import files
from typing import Any

import pandas as pd
from jinja2 import Environment

from ...scenarios.errors import counted
from ..solving.answer import Answer
from ..studies.scoring import Scores
from . import backtest_wording, grounds, solve_wording, sweep_wording, wording
from .backtest_plots import backtest_plots
from .drawing import svg
from .solve_plots import solve_plots
from .sweep_plots import sweep_plots

_PACKAGES = ("hedgetree", "highspy", "mpi-sppy", "pyomo", "numpy", "pandas")


def solve_page(result: Answer, sources: Mapping[str, str], information: dict[str, float | None]) -> str:
    captions = {
        "weights": "Weights before and after today's trades",
        "wealth": "Wealth under the policy",
        "spending": "Spending under the policy",
        "allocation": "The glide path: mean allocation over time",
        "final wealth": "Final wealth",
        "convergence": "Value and bound" + ", as certainty equivalents" * (result.certainty_equivalent is not None),
    } | {f"state {name}": f"The state '{name}', after each decision" for name in result.outlook.carried}
    return _page(
        result.warnings,
        sources,
        {captions[name]: svg(figure, name) for name, figure in solve_plots(result).items()},
        title="What to trade today" if result.spending is None else "What to spend and trade today",
        lead=solve_wording.answer(result) | solve_wording.information_facts(information),
        first_tables={
            "Orders": (solve_wording.orders_table(result), ""),
            "The allocation in each state": (
                solve_wording.states_table(result),
                "Means over all decisions until the horizon.",
            ),
        },
        last_tables={
            "The returns that this rests on": (grounds.assumptions_table(result), grounds.assumptions_note(result)),
            "Year by year": (
                solve_wording.years_table(result),
                "One time in twenty it is below low, and one above high.",
            ),
            "Binding limits": (
                solve_wording.limits_table(result),
                "The gain in certainty equivalent from loosening each of today's limits by 1% of wealth.",
            ),
        },
        facts=solve_wording.run_facts(result) | wording.problem_facts(result),
    )


def backtest_page(test: Scores, sources: Mapping[str, str]) -> str:
    captions = {
        "wealth": "Wealth by policy",
        "differences": "How sure the differences are",
        "drawdown": "Drawdown",
        "allocation": "hedgetree's allocation",
    }
    policies = (
        "hold never trades; equal rebalances to equal weights; myopic optimises one period ahead; "
        "forecast plans all periods on mean returns. All pay the same costs and have the same cash flows."
    )
    return _page(
        test.warnings,
        sources,
        {captions[name]: svg(figure, name) for name, figure in backtest_plots(test).items()},
        title="Did it pay?",
        lead=backtest_wording.verdict(test),
        first_tables={"Measures": (backtest_wording.measures_table(test), policies)},
        last_tables={
            "Differences": (backtest_wording.differences_table(test), "With 95% intervals from a block bootstrap.")
        },
        facts=wording.problem_facts(test),
    )


def sweep_page(table: pd.DataFrame, warnings: Sequence[str], sources: Mapping[str, str]) -> str:
    captions = {
        "weights": "Weights after today's trades",
        "frontier": "Risk and return of today's portfolio",
        "final wealth": "Final wealth under each policy",
        "spending": "Spending today",
    }
    about_cases = (
        "Return and volatility are those of the portfolio after today's trades, for a year. One time in twenty, final "
        "wealth is below low, and one above high. Certainty equivalents compare only under the same utility."
    )
    solved = int((table["status"] == "converged").sum())
    return _page(
        warnings,
        sources,
        {captions[name]: svg(figure, name) for name, figure in sweep_plots(table).items()},
        title="How the advice changes",
        lead={"Varied": ", ".join(table.index.names), "Solved": f"{solved} of {counted(len(table), 'case')}."},
        first_tables={"Risk and return": (sweep_wording.cases_table(table), about_cases)},
        last_tables={"Weights after today's trades": (sweep_wording.weights_table(table), "")},
        facts={},
    )


def _page(
    warnings: Sequence[str], sources: Mapping[str, str], pictures: dict[str, str], facts: dict[str, str], **parts: Any
) -> str:
    versions = ", ".join([*(f"{name} {version(name)}" for name in _PACKAGES), f"Python {platform.python_version()}"])
    template = Environment(autoescape=True).from_string((files(__package__) / "page.html.jinja").read_text("utf-8"))
    return template.render(
        pictures=pictures,
        warnings=warnings,
        facts=facts | {"Versions": versions},
        sources=sources,
        **parts,
    )
