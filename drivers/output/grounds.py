"""What a result's advice rests on, and what it gains, in plain words."""

import math

import numpy as np
import pandas as pd

from ...scenarios.errors import counted
from ..solving import expected_returns
from ..solving.answer import Answer

_HEADINGS = {"mean": "expected return", "volatility": "volatility", "past_mean": "past mean", "margin": "margin"}


def percent(value: float) -> str:
    return "n/a" if pd.isna(value) else f"{value:z.1%}" if value < 10 else "over 1,000%"


def assumed(result: Answer) -> dict[str, str]:
    problem = result.problem
    whole = expected_returns.of_portfolio(problem, result.first_stage)
    if pd.isna(whole["mean"]):
        return {}
    text = (
        f"The new portfolio earns {percent(whole['mean'])} a year"
        f"{' before inflation' if problem.inflation else ''}, with a volatility of {percent(whole['volatility'])}."
    )
    if problem.scenarios.history is not None and whole["margin"] >= 5e-4:
        past = counted(len(problem.scenarios.history), problem.period)
        text += f" Its mean over the past {past} was {percent(whole['past_mean'])} ± {percent(whole['margin'])}."
    return {"Assumed": text}


def gain(result: Answer) -> dict[str, str]:
    if (held := result.outlook.never_trading) is None or result.certainty_equivalent is None:
        return {}
    equivalent, error = held
    if equivalent <= 1e-6:
        return {"Gain": "Never trading could end in ruin."}
    share, margin = result.certainty_equivalent / equivalent - 1, 2 * error / equivalent
    amount = f"{abs(share):.2%}" + (f" (± {math.ceil(1e4 * margin) / 1e4:.2%})" if error else "")
    if abs(share) <= max(margin, (result.gap_bp or 0) / 1e4, 5e-5):
        within = max(margin, abs(share), 1e-4)
        return {"Gain": f"None to speak of: never trading is worth as much to you, to within {within:.2%}."}
    if share < 0:
        why = ", which need keep no rule on holdings" if result.problem.edits else ""
        return {"Gain": f"None: the plan is worth {amount} less to you than never trading{why}."}
    return {"Gain": f"The plan is worth {amount} more to you than never trading{_how_it_is_held(result)}."}


def _how_it_is_held(result: Answer) -> str:
    flows = result.problem.cash_flows
    if result.spending is not None:
        return ", and spending as the plan would from the same wealth"
    return ", with deposits left in cash" if isinstance(flows, str) or np.max(flows) > 0 else ""


def assumptions_table(result: Answer) -> pd.DataFrame:
    table = expected_returns.by_asset(result.problem).dropna(axis=1, how="all").rename(columns=_HEADINGS)
    table.insert(0, "weight", result.first_stage / (result.first_stage.sum() or 1))
    return table.sort_values("weight", ascending=False, kind="stable").map(percent)


def assumptions_note(result: Answer) -> str:
    problem = result.problem
    note = f"Those of the coming {problem.period}, stated for a year. Cash earns {expected_returns.cash_return(problem):.1%}."
    if problem.scenarios.history is None:
        return note
    return f"{note} The last column is the past mean's margin of error, with 95% confidence."
