"""A solve in plain words, for the terminal and the report alike."""

import math

import pandas as pd

from ...models.data import ProblemData
from ...scenarios.errors import counted, some_of
from ..solving.answer import Answer
from ..solving.orders import other_costs
from . import grounds
from .wording import shown

_NO_EQUIVALENT = "none, as the objective is above the utility of any wealth; the gap is 10,000 × (bound − objective)"


def answer(result: Answer) -> dict[str, str]:
    """What to trade, what it costs, what to expect, and how sure that is."""
    problem, orders, money = result.problem, result.orders, _money_form(result)
    sides = [
        f"{side} {counted(len(part), 'asset')} for {part['amount'].sum():{money}}"
        for side, part in orders.groupby("side", sort=False)
    ]
    other = other_costs(ProblemData.of(problem), result.first_stage.to_numpy(), result.spending or 0)
    cost = orders["cost"].sum()
    of_edits = f" Edits {'take out' if other > 0 else 'bring in'} {abs(other):,.2f}." if other else ""
    return {
        **_spending(result),
        "Trade": " and ".join(sides).capitalize() + "." if sides else "Nothing today: keep what you hold.",
        "Cost": f"{cost:,.2f}, or {cost / problem.wealth:.2%} of today's wealth of {problem.wealth:{money}}.{of_edits}",
        **_debts(result.first_stage, money),
        **_prospects(result),
        **grounds.assumed(result),
        **grounds.gain(result),
        "How sure": _assurance(result),
    }


def _money_form(result: Answer) -> str:
    return "z,.0f" if result.problem.wealth >= 1000 else "z,.2f"


def _about(result: Answer, amount: float, typical: float) -> str:
    """To the third digit of a typical amount; more would be false precision."""
    digits = 2 - math.floor(math.log10(max(abs(typical), 1e-4 * result.problem.wealth)))
    return format(round(amount, digits), _money_form(result) if digits <= 0 else f"z,.{max(digits, 2)}f")


def _spending(result: Answer) -> dict[str, str]:
    if result.spending is None:
        return {}
    today = f"{result.spending:{_money_form(result)}} this {result.problem.period}."
    if result.certainty_equivalent is None:
        return {"Spend": today}
    period, sure = result.problem.period, result.certainty_equivalent * result.problem.wealth
    yearly = f"a sure {_about(result, sure, sure)} a {period}"
    worth = f"The whole plan is worth as much to you as {yearly}."
    if result.problem.bequest:
        worth = f"Spending and bequest together are worth {yearly} and as much at the end."
    return {"Spend": f"{today} {worth}"}


def _prospects(result: Answer) -> dict[str, str]:
    problem, outlook = result.problem, result.outlook
    mean, low, high = (_about(result, outlook.wealth[key].iloc[-1], problem.wealth) for key in ("mean", "5%", "95%"))
    real = ", in today's money" if problem.inflation else ""
    horizon = counted(problem.periods, problem.period)
    wealth = f"About {mean} on average after {horizon}, and from {low} to {high} nine times in ten"
    facts = {"Expect": f"{wealth}{real}, if the scenarios are right."}
    if outlook.spending is not None and problem.periods > 1:
        later, typical = outlook.spending.iloc[problem.periods // 2], outlook.spending["50%"].median()
        middle, least, most = (_about(result, later[key], typical) for key in ("50%", "5%", "95%"))
        spending = f"In {counted(problem.periods // 2, problem.period)}, spending of about {middle}"
        left = f"At the end, about {mean} is left on average, and from {low} to {high} nine times in ten."
        if low == high:
            is_nothing = low == _about(result, 0, problem.wealth)
            left = "Nothing is set aside for the end." if is_nothing else f"At the end, about {low} is left."
        facts["Expect"] = (
            f"{spending}, and from {least} to {most} nine times in ten{real}, if the scenarios are right. {left}"
        )
    if outlook.below_goal is not None:
        facts["Goal"] = (
            f"The chance of ending below {problem.goal:{_money_form(result)}} is {_chance(outlook.below_goal)}."
        )
    return facts


def _chance(probability: float) -> str:
    if 0 < probability < 0.001 or 0.999 < probability < 1 - 1e-9:
        return "under 0.1%" if probability < 0.5 else "over 99.9%"
    return f"{probability:.0%}" if 0.1 <= probability <= 0.9 else f"{probability:.1%}"


def _debts(after: pd.Series, form: str) -> dict[str, str]:
    """Only edits allow any."""
    short = after.drop("cash")[lambda held: held < 0]
    debts = [f"{-after['cash']:{form}} of borrowed cash"] if after["cash"] < 0 else []
    if len(short):
        debts.append(f"{-short.sum():{form}} short in {some_of(short.index)}")
    return {"Owe": "After these trades: " + ", and ".join(debts) + "."} if debts else {}


def _assurance(result: Answer) -> str:
    early = {"limit": "The run stopped short of its target. ", "interrupted": "The run was interrupted. "}
    count = result.problem.scenarios.count
    scenarios = counted(count, "scenario") if count < 10**9 else f"10^{int(math.log10(count))} or more scenarios"
    if result.gap_bp is None:
        claim = f"This is the best policy found on {scenarios}; no bound on a better one is proved."
    else:
        how = "proved" if result.exact else "with 95% confidence"
        gap = math.ceil(100 * result.gap_bp - 1e-6) / 100
        claim = f"On {scenarios}, no policy is better by more than {gap:z.2f} bp ({how})."
    return early.get(result.status, "") + claim


def run_facts(result: Answer) -> dict[str, str]:
    error = "" if result.exact else f" ± {result.standard_error:.2g}"
    worth, unit = result.certainty_equivalent, ProblemData.of(result.problem).objective.unit
    return {
        "Method": result.method + (f", {result.value_function}" if result.value_function else ""),
        "Run": f"{result.status} after {counted(result.iterations, 'iteration')} and {result.seconds:.1f} s "
        f"on {counted(result.ranks, 'rank')}",
        "Objective": f"{result.objective:.9g}{error}" + ("" if result.bound is None else f", bound {result.bound:.9g}"),
        "Certainty equivalent": _NO_EQUIVALENT if worth is None else f"{worth:.6f} {unit}",
    }


def information_facts(information: dict[str, float | None]) -> dict[str, str]:
    names = {"vss_bp": "Value of the stochastic solution", "evpi_bp": "Value of perfect information"}
    none = "unlimited: trading on mean returns breaks a rule later"
    return {names[key]: none if value is None else f"{value:z,.1f} bp" for key, value in information.items()}


def orders_table(result: Answer) -> pd.DataFrame:
    forms = {"amount": ",.2f", "cost": ",.2f", "shares": ",.2f" if result.problem.lots is None else ",.10g"}
    table = result.orders.set_index("asset")
    return table.assign(**{c: [shown(v, form) for v in table[c]] for c, form in forms.items() if c in table})


def limits_table(result: Answer) -> pd.DataFrame:
    """What loosening each binding limit would gain. The bound says how much that can be at most."""
    table = result.shadow_prices.to_frame("bp for 1% of wealth").rename_axis("binding limit")
    if result.gap_bp is not None:
        table["at most"] = result.shadow_prices + max(result.gap_bp, 0)
    return table.map("{:.3f}".format)


def states_table(result: Answer) -> pd.DataFrame:
    """The mean allocation in each Markov state."""
    if (table := result.outlook.weights_by_state) is None:
        return pd.DataFrame()
    weights = table.iloc[:, 1:]
    held = weights.loc[:, weights.abs().max() >= 0.005]
    shares = pd.concat([table.iloc[:, :1].set_axis(["share of decisions"], axis=1), held], axis=1).map("{:z.0%}".format)
    names = [f"{name} (today)" if name == result.markov_state else name for name in table.index]
    return shares.set_axis(names).T.rename_axis("mean weight, in state")


def years_table(result: Answer) -> pd.DataFrame:
    """The range of spending and wealth at the start of each year, for a plan that has several."""
    problem, outlook, year = result.problem, result.outlook, result.problem.periods_a_year
    if problem.periods < 2 * year:
        return pd.DataFrame()
    dates, columns = range(0, problem.periods + 1, year), {}
    tables = {} if outlook.spending is None else {f"spending a {problem.period}": outlook.spending}
    for name, table in (tables | {"wealth": outlook.wealth}).items():
        for key, label in (("5%", "low"), ("50%", "median"), ("95%", "high")):
            own = table[key].reindex(dates)
            columns[f"{name}, {label}"] = ["" if pd.isna(x) else _about(result, x, table["50%"].median()) for x in own]
    return pd.DataFrame(columns, pd.Index([date // year for date in dates], name="years from today"))
