"""A nested value in words, beside the plain figures of final wealth that it is often mistaken for."""

from collections.abc import Callable

from ..solving.answer import Answer
from ..solving.outlook import PLAIN_TAIL, mean_of_the_tail

ON_PATHS = (
    "All figures here are plain ones, over whole paths. Paths cannot estimate the nested value that the policy was "
    "solved for, since that value weighs all the outcomes of each period against each other. A bolder rival may "
    "therefore lead here, and still be worth less by the nested measure."
)


def is_nested(result: Answer) -> bool:
    """Say whether a result's objective is a nested value, and not an expectation."""
    return result._model.objective.risk is not None  # noqa: SLF001


def plain_figures(result: Answer) -> dict[str, float]:
    """Return the mean of final wealth and the mean of its worst tail, in money, with the share of that tail."""
    outlook = result.outlook
    mean, tail_mean = float(outlook.wealth["mean"].iloc[-1]), mean_of_the_tail(outlook.final_wealth)
    return {"final_wealth_mean": mean, "final_wealth_tail": tail_mean, "tail": PLAIN_TAIL}


def nested_risk(result: Answer, money: Callable[[float], str]) -> str:
    """State the nested value and the plain figures, and say how they differ. `money` formats an amount."""
    if not is_nested(result):
        return ""
    problem, figures = result.problem, plain_figures(result)
    if result.certainty_equivalent is not None:
        when = {"spending": f" a {problem.period}", "wealth": " at every date"}.get(problem.of, " at the end")
        value = f"that of a sure {money(result.certainty_equivalent * problem.wealth)}{when}"
    else:
        value = money(result.objective * problem.wealth) if problem.utility is None else f"{result.objective:.6g}"
    return (
        f"The nested value is {value}. Final wealth itself has a mean of {money(figures['final_wealth_mean'])}, and "
        f"its worst {PLAIN_TAIL:.0%} average {money(figures['final_wealth_tail'])}. The nested value is neither of "
        "these, and no forecast: it gives bad outcomes extra weight anew in every period, so its caution compounds."
    )
