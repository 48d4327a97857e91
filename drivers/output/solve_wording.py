"""The result of a solve as sentences and tables of text, for the terminal, the report and notebooks alike.

*Facts* are sentences by label, such as {"Trade": "Buy 2 assets for 5,000."}. A table that does not apply is empty.
"""

import math
from functools import partial

import numpy as np
import pandas as pd

from ...models.data import ProblemData
from ...models.problem import lengths_of
from ...models.tolerances import BASIS_POINT
from ...scenarios import Lattice, Tree
from ...scenarios.errors import counted, some_of
from ...scenarios.own_outcomes import process_of
from ..portfolio.steering import LATER_RULES
from ..solving import expected_returns
from ..solving.answer import Answer
from ..solving.orders import other_costs
from . import household_wording
from .report import as_text, formatted, time_span
from .risk_wording import is_nested, nested_risk

_LEAST_MARGIN = 5e-4  # a smaller margin of error would print as 0.0%
_LEAST_GAIN = 5e-5  # a smaller gain would print as 0.00%
_LEAST_WEIGHT = 0.005  # a smaller weight would print as 0%
_RUIN = 1e-6  # a smaller certainty equivalent, as a multiple of wealth, is 0 but for rounding
_MOST_DATES = 11  # columns of the table of outputs over time
_RANGE = (("5%", "low"), ("50%", "median"), ("95%", "high"))


def summary_facts(result: Answer) -> dict[str, str]:
    """Return the facts that the terminal and a notebook show."""
    return advice_facts(result) | run_facts(result)


def summary_tables(result: Answer) -> list[pd.DataFrame]:
    """Return the tables that the terminal and a notebook show."""
    return [
        orders_table(result),
        accounts_table(result),
        outputs_table(result),
        limits_table(result),
        states_table(result),
        estimates_table(result.problem.scenarios),
    ]


def advice_facts(result: Answer) -> dict[str, str]:
    """Say what to trade, what that costs, what to expect, and how sure the advice is."""
    facts = {
        "Spend": _spending(result),
        **household_wording.household_facts(result, partial(_money, result)),
        "Trade": _trades(result),
        "Cost": _cost(result),
        "Owe": _debts(result),
        "Expect": _outlook(result),
        "Nested risk": nested_risk(result, lambda amount: _rounded_money(result, amount, amount)),
        "Goal": _goal(result),
        "Rules": _todays_risks(result),
        "Assumed": _assumed_returns(result),
        "Gain": _gain_over_never_trading(result),
        "How sure": _assurance(result),
    }
    return {label: text for label, text in facts.items() if text}  # an empty text does not apply to this result


def _money(result: Answer, amount: float) -> str:
    """Format an amount of money, with cents only if the whole portfolio is small."""
    return format(amount, "z,.0f" if result.problem.wealth >= 1000 else "z,.2f")


def _rounded_money(result: Answer, amount: float, typical: float) -> str:
    """Format a forecast, rounded at the third digit of a typical amount. More digits would be false precision."""
    decimals = 2 - math.floor(math.log10(max(abs(typical), 1e-4 * result.problem.wealth)))
    rounded = round(amount, decimals)
    return _money(result, rounded) if decimals <= 0 else f"{rounded:z,.{max(decimals, 2)}f}"


def _percent(rate: float) -> str:
    return "over 1,000%" if rate >= 10 else as_text(rate, ".1%")


def _spending(result: Answer) -> str:
    """Say what to spend today, and what sure amount in every period would be as good as the plan."""
    if result.spending is None:
        return ""
    problem = result.problem
    when = (
        f"this {problem.period}" if lengths_of(problem)[0] == 1 else f"a {problem.period} for {time_span(problem, 1)}"
    )
    today = f"{_money(result, result.spending)} {when}."
    if result.certainty_equivalent is None:
        return today
    amount = result.certainty_equivalent * problem.wealth
    sure = f"a sure {_rounded_money(result, amount, amount)} a {problem.period}"
    if problem.bequest:
        return f"{today} Spending and bequest together are worth {sure} and as much at the end."
    return f"{today} The whole plan is worth as much to you as {sure}."


def _trades(result: Answer) -> str:
    sides = [
        f"{side} {counted(orders['asset'].nunique(), 'asset')} for {_money(result, orders['amount'].sum())}"
        for side, orders in list(result.orders.groupby("side"))[::-1]
    ]
    return " and ".join(sides).capitalize() + "." if sides else "Nothing today: keep what you hold."


def _cost(result: Answer) -> str:
    cost, wealth = result.orders["cost"].sum(), result.problem.wealth
    share = "under 0.01%" if 0 < cost < BASIS_POINT * wealth else f"{cost / wealth:.2%}"
    text = f"{cost:,.2f}, or {share} of today's wealth of {_money(result, wealth)}."
    spent = (result.spending or 0) * lengths_of(result.problem)[0]
    explained = spent + household_wording.paid_by_the_household(result)
    if paid := other_costs(result._model, result._plan.decisions[0][0], explained):  # noqa: SLF001
        text += f" On balance, the edits' payments {'take' if paid > 0 else 'bring in'} {abs(paid):,.2f} of cash."
    return text


def _debts(result: Answer) -> str:
    """Describe borrowed cash and short sales, which only edits can allow."""
    cash, holdings = result.first_stage["cash"], result.first_stage.drop("cash")
    shorts = holdings[holdings < 0]
    debts = [f"{_money(result, -cash)} of borrowed cash"] if cash < 0 else []
    if len(shorts):
        debts.append(f"{_money(result, -shorts.sum())} short in {some_of(shorts.index)}")
    return f"After these trades: {', and '.join(debts)}." if debts else ""


def _outlook(result: Answer) -> str:
    """Describe the range of final wealth and, for a plan that spends, the range of spending half-way there."""
    problem, outlook = result.problem, result.outlook
    final = outlook.wealth.iloc[-1]
    mean, low, high = (_rounded_money(result, final[key], problem.wealth) for key in ("mean", "5%", "95%"))
    proviso = (", in today's money" if problem.inflation else "") + ", if the scenarios are right"
    if outlook.spending is None or problem.periods == 1:
        horizon = time_span(problem, problem.periods)
        return f"About {mean} on average after {horizon}, and from {low} to {high} nine times in ten{proviso}."

    halfway = problem.periods // 2
    later, typical = outlook.spending.iloc[halfway], outlook.spending["50%"].median()
    median, least, most = (_rounded_money(result, later[key], typical) for key in ("50%", "5%", "95%"))
    spending = f"In {time_span(problem, halfway)}, spending of about {median}"
    spending += "" if least == most else f", and from {least} to {most} nine times in ten"
    left = f"At the end, about {mean} is left on average, and from {low} to {high} nine times in ten."
    if low == high:
        is_nothing = low == _rounded_money(result, 0, problem.wealth)
        left = "Nothing is set aside for the end." if is_nothing else f"At the end, about {low} is left."
    return f"{spending}{proviso}. {left}"


def _goal(result: Answer) -> str:
    probability, goal = result.outlook.below_goal, result.problem.goal
    if probability is None or goal is None:
        return ""
    chance = f"{probability:.0%}" if 0.1 <= probability <= 0.9 else f"{probability:.1%}"
    if 0 < probability < 0.001 or 0.999 < probability < 1 - 1e-9:  # rounding would claim a certainty
        chance = "under 0.1%" if probability < 0.5 else "over 99.9%"
    proviso = " in the scenarios" if result.outlook.todays_risks["chance"].any() else ""
    return f"The chance of ending below {_money(result, goal)} is {chance}{proviso}."


def _todays_risks(result: Answer) -> str:
    """Say how often today's trades break a rule in outcomes beyond those of the scenarios."""
    risks, clauses = result.outlook.todays_risks.sort_values("chance", ascending=False), []
    for name, (chance, missed) in risks[risks["chance"] > 0].iterrows():
        percent = f"{100 * chance:.2g}%" if chance >= 1e-4 else "under 0.01%"
        if name == LATER_RULES:
            clauses.append(f"leave the later rules beyond assurance with a chance of {percent}")
        else:
            clauses.append(
                f"break {name} with a chance of {percent}, then by {_rounded_money(result, missed, missed)} on average"
            )
    if not clauses:
        return ""
    coming = time_span(result.problem, 1).removeprefix("1 ")
    return (
        f"They hold in every scenario. Under the stated distribution, over the coming {coming}, today's trades "
        f"{'; and '.join(clauses[:3])}. scenarios.coverage sets this chance, and hedgetree evaluate counts all periods."
    )


def _assumed_returns(result: Answer) -> str:
    """State the return and the risk that the scenarios give today's portfolio, beside what history says of its mean."""
    problem = result.problem
    returns = expected_returns.of_portfolio(problem, result.first_stage)
    if pd.isna(returns["mean"]):
        return ""
    mean = f"{_percent(returns['mean'])} a year{' before inflation' if problem.inflation else ''}"
    text = f"The new portfolio earns {mean}, with a volatility of {_percent(returns['volatility'])}."
    if problem.scenarios.history is not None and returns["margin"] >= _LEAST_MARGIN:
        past = counted(len(problem.scenarios.history), problem.period)
        text += f" Its mean over the past {past} was {_percent(returns['past_mean'])} ± {_percent(returns['margin'])}."
    return text


def _gain_over_never_trading(result: Answer) -> str:
    """Compare the plan's certainty equivalent with that of leaving today's holdings alone."""
    problem = result.problem
    if result.outlook.never_trading is None or result.certainty_equivalent is None:
        return ""
    untraded, standard_error = result.outlook.never_trading
    if untraded <= _RUIN:
        return "Never trading could end in ruin."
    gain = result.certainty_equivalent / untraded - 1
    margin = 2 * standard_error / untraded
    if abs(gain) <= max(margin, (result.gap_bp or 0) / 1e4, _LEAST_GAIN):  # within sampling error or the gap
        return f"None to speak of: never trading is worth as much to you, to within {max(margin, abs(gain), 1e-4):.2%}."
    amount = f"{abs(gain):.2%}" + (f" (± {math.ceil(1e4 * margin) / 1e4:.2%})" if standard_error else "")
    if gain < 0:
        why = ", which is not held to your rules" if problem.edits or problem.horizon_edits else ""
        return f"None: the plan is worth {amount} less to you than never trading{why}."
    how = ""
    if result.spending is not None:
        how = " while spending what the plan would spend from the same wealth"
    elif isinstance(problem.cash_flows, str) or np.max(problem.cash_flows) > 0:
        how = ", with deposits left in cash"
    return f"The plan is worth {amount} more to you than never trading{how}."


def _assurance(result: Answer) -> str:
    """Say how far from optimal the policy can be, and whether the run ended early."""
    endings = {"limit": "The run stopped short of its target. ", "interrupted": "The run was interrupted. "}
    count = result.problem.scenarios.count
    scenarios = counted(count, "scenario") if count < 10**9 else f"10^{int(math.log10(count))} or more scenarios"
    if result.gap_bp is None:
        claim = f"This is the best policy found on {scenarios}; no bound on a better one is proved."
    else:
        how = "proved" if result.exact or is_nested(result) else "with 95% confidence"
        gap = math.ceil(100 * result.gap_bp - 1e-6) / 100  # rounded up, so that the claim stays true
        amount = f"{gap:z.2f} bp"
        if result.problem.utility is None:
            money = gap / 1e4 * result.problem.wealth
            amount += " of today's wealth" + (f", or {_money(result, money)} in money" if money >= 1 else "")
        claim = f"On {scenarios}, no policy is better by more than {amount} ({how})."
    return endings.get(result.status, "") + claim


def run_facts(result: Answer) -> dict[str, str]:
    """State the method, the effort, and the objective with its bound."""
    error = "" if result.exact else " or more" if is_nested(result) else f" ± {result.standard_error:.2g}"
    equivalent, unit = result.certainty_equivalent, ProblemData.of(result.problem).objective.unit
    effort = f"{counted(result.iterations, 'iteration')} and {result.seconds:.1f} s on {counted(result.ranks, 'rank')}"
    facts = {
        "Method": result.method + (f", {result.value_function}" if result.value_function else ""),
        "Run": f"{result.status} after {effort}",
        "Objective": f"{result.objective:.9g}{error}" + ("" if result.bound is None else f", bound {result.bound:.9g}"),
    }
    if result.problem.utility is None:
        return facts | {
            "In money": f"The objective is worth {_money(result, result.objective * result.problem.wealth)}."
        }
    none = "none, as no wealth has a utility equal to the objective; the gap is 10,000 × (bound − objective)"
    return facts | {"Certainty equivalent": none if equivalent is None else f"{equivalent:.6f} {unit}"}


def information_facts(information: dict[str, float | None]) -> dict[str, str]:
    """State VSS and EVPI, as `information_values` returns them."""
    labels = {"vss_bp": "Value of the stochastic solution", "evpi_bp": "Value of perfect information"}
    unlimited = "unlimited: trading on mean returns breaks a rule later"
    return {labels[key]: unlimited if value is None else f"{value:z,.1f} bp" for key, value in information.items()}


def orders_table(result: Answer) -> pd.DataFrame:
    """Return today's orders as text, with a row for each order."""
    forms = {"amount": ",.2f", "cost": ",.2f", "shares": ",.2f" if result.problem.lots is None else ",.10g"}
    return formatted(result.orders.set_index(result.orders.columns[0]), forms, "n/a")


def accounts_table(result: Answer) -> pd.DataFrame:
    """Return the money in each account after today's trades, as text."""
    return household_wording.accounts_table(result, partial(_money, result))


def outputs_table(result: Answer) -> pd.DataFrame:
    """Return today's value of each output as text."""
    values = [_output_text(result, str(name), value) for name, value in result.outputs.items()]
    return pd.DataFrame({"today": values}, result.outputs.index).rename_axis("output")


def outputs_by_date_table(result: Answer) -> pd.DataFrame:
    """Return the range of each output as text, with a column for each date, or for some dates of a long plan."""
    outlook, rows = result.outlook, {}
    dates = sorted({date for table in outlook.outputs.values() for date in table.index})
    dates = (
        dates if len(dates) <= _MOST_DATES else [dates[round(k)] for k in np.linspace(0, len(dates) - 1, _MOST_DATES)]
    )
    for name, table in outlook.outputs.items():
        typical = table.abs().max(axis=None)
        for column, label in (*_RANGE[::-1], ("mean", "mean")):
            values = table[column].reindex(dates)
            rows[f"{name}, {label}"] = ["" if pd.isna(x) else _output_text(result, name, x, typical) for x in values]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[f"{outlook.times[date]:g}" for date in dates])
    return table.rename_axis(f"{result.problem.period}s from today")


def _output_text(result: Answer, name: str, value: float, typical: float | None = None) -> str:
    """Format an output's value. A forecast of money is rounded at the third digit of a `typical` amount."""
    if name not in result.outlook.money_outputs:
        return as_text(value, ",.3f" if 0.1 <= abs(value) < 1e6 or abs(value) < _RUIN else ".3g")
    return _money(result, value) if typical is None else _rounded_money(result, value, typical)


def limits_table(result: Answer) -> pd.DataFrame:
    """Return the shadow price of each binding limit. The true gain can exceed that price by at most the gap."""
    table = result.shadow_prices.to_frame("bp for 1% of wealth").rename_axis("binding limit")
    if result.gap_bp is not None:
        table["at most"] = result.shadow_prices + max(result.gap_bp, 0)
    return table.map("{:.3f}".format)


def states_table(result: Answer) -> pd.DataFrame:
    """Return the mean weights in each Markov state, without the assets whose weight would always print as 0%."""
    if (by_state := result.outlook.weights_by_state) is None or result.outlook.weights_by_predictor:
        return pd.DataFrame()
    frequency, weights = by_state.iloc[:, 0].rename("share of decisions"), by_state.iloc[:, 1:]
    table = pd.concat([frequency, weights.loc[:, weights.abs().max() >= _LEAST_WEIGHT]], axis=1).map("{:z.0%}".format)
    states = [f"{state} (today)" if state == result.markov_state else state for state in table.index]
    return table.set_axis(states).T.rename_axis("mean weight, in state")


def estimates_table(scenarios: Tree | Lattice) -> pd.DataFrame:
    """Return a fitted autoregression's coefficients with their standard errors, with a row for each equation."""
    if (estimates := process_of(scenarios).estimates()).empty:
        return estimates
    texts = estimates["estimate"].map("{:z.4g}".format) + " ± " + estimates["standard_error"].map("{:.2g}".format)
    return texts.unstack(sort=False).rename(columns=lambda term: term if term == "intercept" else f"slope in {term}")


def years_table(result: Answer) -> pd.DataFrame:
    """Return the range of spending and of wealth at the start of each year, for a plan of two years or more."""
    problem, outlook, year = result.problem, result.outlook, result.problem.periods_a_year
    years = outlook.times / year
    if years.iloc[-1] < 2:
        return pd.DataFrame()
    dates = years.index[np.diff(np.floor(years + 1e-9), prepend=-1) > 0]  # the first date of each year
    ranges = {} if outlook.spending is None else {f"spending a {problem.period}": outlook.spending}
    columns = {}
    for name, table in (ranges | {"wealth": outlook.wealth}).items():
        typical = table["50%"].median()
        for quantile, label in _RANGE:
            amounts = table[quantile].reindex(dates)  # there is no spending at the last date
            columns[f"{name}, {label}"] = ["" if pd.isna(x) else _rounded_money(result, x, typical) for x in amounts]
    return pd.DataFrame(columns, pd.Index([f"{years[date]:.3g}" for date in dates], name="years from today"))


def returns_table(result: Answer) -> pd.DataFrame:
    """Return each asset's weight, expected return and volatility, and its past mean where there is a history."""
    table = expected_returns.by_asset(result.problem).dropna(axis=1, how="all")
    table = table.rename(columns={"mean": "expected return", "past_mean": "past mean"})
    table.insert(0, "weight", result.first_stage / (result.first_stage.sum() or 1))
    return table.sort_values("weight", ascending=False, kind="stable").map(_percent)


def returns_note(result: Answer) -> str:
    """Return the sentences that explain `returns_table`."""
    problem = result.problem
    cash = expected_returns.cash_return(problem)
    coming = time_span(problem, 1).removeprefix("1 ")
    note = f"These are the returns of the coming {coming}, stated for a year. Cash earns {cash:.1%}."
    if problem.scenarios.history is None:
        return note
    return f"{note} The last column is the past mean's margin of error, with 95% confidence."
