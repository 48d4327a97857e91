"""The words that solves, backtests and sweeps share."""

import pandas as pd

from ...models.data import ProblemData
from ...scenarios.errors import counted, some_of
from ..solving.answer import Answer
from ..studies.scoring import Scores


def shown(value: float, form: str) -> str:
    return "n/a" if pd.isna(value) else format(value, "z" + form)


def problem_facts(outcome: Answer | Scores) -> dict[str, str]:
    problem, scenarios = outcome.problem, outcome.problem.scenarios
    data = ProblemData.of(problem)
    sizes = f"{counted(len(problem.assets), 'asset')}, {counted(problem.periods, problem.period)}"
    return {
        "Scenarios": f"{sizes}, {scenarios}" + (f"; series {some_of(scenarios.series)}" if scenarios.series else ""),
        "Utility": f"{problem.utility!r} of {problem.of.replace('_', ' ')}",
        "Costs": f"buy {data.buy_cost.mean():.2%} and sell {data.sell_cost.mean():.2%} on average; "
        f"cash earns {_rate(problem.risk_free)}"
        + (f"; inflation is {_rate(problem.inflation)}" if problem.inflation else ""),
        "Options": ", ".join(f"{key} = {value}" for key, value in vars(outcome.options).items() if value is not None),
    }


def _rate(rate: float | str) -> str:
    return f"the series {rate}" if isinstance(rate, str) else f"{rate:.2%} a year"
