"""The result of an evaluation, with its verdict, its tables and its files."""

import math
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ...models.data import ProblemData
from ...scenarios.errors import counted, never_a_formula, some_of
from ..evaluation.scores import SOLVED
from ..evaluation.study import BEST_MIX, FIXED_WITHDRAWAL, MYOPIC, NEVER_TRADING, TODAYS_MIX, USUAL_ORDER, Findings
from ..runtime.storage import Writer, text_writer, write_together
from ..studies.sweep import OUTPUT, WEIGHT
from .report import as_text, formatted, html_summary, problem_facts, render_page, time_span
from .risk_wording import ON_PATHS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_WEIGHT = 0.005  # a smaller weight would print as 0%
_ABOUT_RIVALS = {
    NEVER_TRADING: "keeps today's holdings, and sells only to pay what cash cannot",
    TODAYS_MIX: "rebalances to the weights that are advised for today",
    BEST_MIX: "rebalances to the weights that did best in a search on other paths",
    MYOPIC: "holds what is best for the coming period alone",
    FIXED_WITHDRAWAL: "holds today's mix, and spends today's amount for as long as it can",
    USUAL_ORDER: "never converts, and withdraws from the taxable account, then deferred ones, then exempt ones",
}


class Evaluation(Findings):
    """The result of `evaluate`. In a notebook, it shows as a verdict with the table of rules.

    Attributes:
        table: A row for each rule, with its value, how far it is behind, and how often it breaks a limit.
        breaks: A row for each rule and each limit that it misses: on what share of the paths, and by how much.
        paths: A row for each rule, path and date, with the wealth, the decision, and any limits that were broken.
        mixes: The weights of each rule that holds a fixed mix.
        seeds: Today's decision for each seed, as in a sweep's table; or None if no seeds were asked for.
        source: What the paths are, in words.
        how: How the solved policy decides along a path, in words.
        warnings: Reasons to doubt the figures, as sentences.
        problem: The problem that was evaluated.
        options: The options of its solve.
    """

    def __repr__(self) -> str:
        return f"<Evaluation of {counted(len(self.table), 'rule')} on {self.source}>"

    def _repr_html_(self) -> str:
        return html_summary(verdict(self), self.warnings, summary_tables(self))

    def write(self, folder: str | os.PathLike[str], report: bool = True) -> None:
        """Write the files of `hedgetree evaluate`: all of them, or on failure none. Under mpiexec, call it on one rank.

        Args:
            folder: The folder to write to. It is made if it does not exist.
            report: Whether to write the report too.
        """
        write_evaluation(self, Path(folder), report, {})

    def plots(self) -> dict[str, "Figure"]:
        """Return the report's Matplotlib figures: "behind", "final wealth" and "wealth".

        Where they apply, there are also "broken", "seeds", "spending", and "output NAME" for each output.
        """
        from .evaluation_plots import evaluation_plots

        return evaluation_plots(self)


def write_evaluation(found: Findings, folder: Path, report: bool, sources: Mapping[str, str]) -> None:
    """Write an evaluation's files. In the folder of a solve, the report gets a name that spares the solve's own."""
    writers: dict[str, Writer | None] = {
        "evaluation.csv": found.table.to_csv,
        "breaks.csv": found.breaks.rename(index=never_a_formula).to_csv,
        "paths.csv": partial(_write_large_table, found.paths.reset_index()),
        "seeds.csv": None if found.seeds is None else found.seeds.map(never_a_formula).to_csv,
        "evaluation.html" if (folder / "result.json").exists() else "report.html": (
            text_writer(_page(found, sources)) if report else None
        ),
    }
    write_together({folder / name: writer for name, writer in writers.items()})


def _write_large_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table as CSV through Arrow, which is ten times as fast as pandas."""
    import pyarrow
    import pyarrow.csv

    pyarrow.csv.write_csv(pyarrow.Table.from_pandas(table, preserve_index=False), path)


def verdict(found: Findings) -> dict[str, str]:
    """Answer a board's questions, as sentences by label."""
    facts = {
        "Paths": f"{found.source[:1].upper()}{found.source[1:]}.",
        "Worth": _worth(found),
        "Nested risk": ON_PATHS if ProblemData.of(found.problem).objective.risk else "",
        "Against rivals": _standing(found),
        "Limits": _limits(found),
        "Another seed": _seeds(found),
        "Decisions": f"{found.how}.",
    }
    return {label: text for label, text in facts.items() if text}


def _money(found: Findings, amount: float) -> str:
    return as_text(amount, ",.0f" if found.problem.wealth >= 1000 else ",.4g", "-")


def _is_in_money(found: Findings) -> bool:
    """Say whether values are multiples of today's wealth. Growth and a plain objective of utility are not."""
    has_equivalent, problem = found.table["certainty_equivalent"].notna().any(), found.problem
    return problem.utility is None or (has_equivalent and problem.of != "growth")


def _value_text(found: Findings, value: float) -> str:
    if value == math.inf:  # with few independent paths, an interval may have no upper end
        return "any amount"
    return _money(found, found.problem.wealth * value) if _is_in_money(found) else as_text(value, ".6g", "-")


def _values(found: Findings) -> pd.Series:
    return found.table["certainty_equivalent"].fillna(found.table["objective"])


def _worth(found: Findings) -> str:
    solved, problem = found.table.loc[SOLVED], found.problem
    if solved["objective"] == -math.inf:
        return f"The policy is ruined on {_share(solved['ruined'])} of the paths, which outweighs all the others."
    value, low, high = (_value_text(found, x) for x in (_values(found)[SOLVED], solved["low"], solved["high"]))
    interval = "" if pd.isna(solved["low"]) else f" (95% interval: {low} to {high})"
    if pd.isna(solved["certainty_equivalent"]):
        return f"The policy's objective is {value}{interval}."
    each = {"spending": f" a {problem.period}", "growth": " times growth in each period"}.get(problem.of, "")
    if problem.risk is not None:
        return f"By plain expected utility, the policy is worth a sure {value}{each}{interval}."
    return f"The policy is worth as much to you as a sure {value}{each}{interval}."


def _standing(found: Findings) -> str:
    """Sort the rivals by whether the interval of their distance behind lies above 0, below 0, or around it."""
    rivals, clauses = found.table.drop(SOLVED), []
    is_ruined = (rivals["objective"] == -math.inf) & (found.table.loc[SOLVED, "objective"] > -math.inf)
    is_ahead, is_behind = rivals["behind_low"] > 0, rivals["behind_high"] < 0
    is_level = ~(is_ahead | is_behind | is_ruined)
    for words, rows in (("ahead of", is_ahead), ("behind", is_behind), ("not distinguishable from", is_level)):
        leads = (
            f"{name} ({as_text(abs(bp) if words[0] != 'n' else bp, ',.0f' if abs(bp) >= 10 else '.1f')} bp)"
            for name, bp in rivals.loc[rows, "behind_bp"].items()
        )
        clauses += [f"{words} {', '.join(leads)}"] * bool(rows.any())
    text = f"With 95% confidence, hedgetree is {'; and '.join(clauses)}." if clauses else ""
    if clauses and rivals.loc[~is_ruined, "behind_low"].isna().all():
        text = "No interval can be given, so no ranking is sure."
    ruins = [
        f"The rule '{name}' ends in ruin on {_share(share)} of the paths."
        for name, share in rivals.loc[is_ruined, "ruined"].items()
    ]
    return " ".join(filter(None, [text, *ruins]))


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.1 or not share else f"{100 * share:.2g}%"


def _limits(found: Findings) -> str:
    problem, broken = found.problem, found.table.loc[SOLVED, "broken"]
    own = found.breaks[found.breaks.index.get_level_values("rule") == SOLVED].reset_index()
    if not (problem.edits or problem.horizon_edits or problem.accounts or len(own)):
        return ""
    text = "hedgetree breaks no limit on any path."
    if broken:
        rows = own[own["what"] == "broken"].sort_values("share", ascending=False).itertuples()
        each = (f"{row.limit} on {_share(row.share)}, by {_money(found, row.mean_amount)} on average" for row in rows)
        horizon = time_span(problem, problem.periods)
        text = f"Within {horizon}, hedgetree breaks a limit on {_share(broken)} of the paths: {some_of(each, 3)}."
    if len(doubts := own[own["what"] != "broken"]):
        worst = doubts.loc[doubts["share"].idxmax()]
        text += f" On {_share(worst['share'])} of the paths, it is at some time unable to assure {worst['limit']}."
    return text


def _seeds(found: Findings) -> str:
    """Say how far today's decision moves from seed to seed."""
    if (table := found.seeds) is None:
        return ""
    weights, failed = table.filter(regex=f"^{WEIGHT}").dropna(), table.loc[table["status"] != "converged", "status"]
    ranges = weights.max() - weights.min()
    text = (
        f"Over {counted(len(table), 'seed')}, no weight of today's moves by more than {100 * ranges.max():.1f} points"
    )
    if ranges.max() >= _LEAST_WEIGHT:
        column = weights[ranges.idxmax()]
        text += f" ({ranges.idxmax().removeprefix(WEIGHT)}, from {column.min():z.1%} to {column.max():z.1%})"
    if "spending" in table:
        least, most = (_money(found, amount) for amount in table["spending"].agg(["min", "max"]))
        text += f", and spending runs from {least} to {most}"
    endings = [f"{count} {'is' if count == 1 else 'are'} '{status}'" for status, count in failed.value_counts().items()]
    return f"{text}." + (f" Of these solves, {' and '.join(endings)}." if endings else "")


def summary_tables(found: Findings) -> list[pd.DataFrame]:
    """Return the tables that the terminal and a notebook show."""
    return [_rules_table(found), _breaks_table(found)]


def _rules_table(found: Findings) -> pd.DataFrame:
    table, value = found.table, partial(_value_text, found)

    def interval(low: str, high: str, form: object) -> list[str]:
        assert callable(form)
        return ["-" if pd.isna(a) else f"{form(a)} to {form(b)}" for a, b in zip(table[low], table[high], strict=True)]

    bp, name = (
        partial(as_text, form=",.1f", missing="-"),
        "certainty equivalent" if table["certainty_equivalent"].notna().any() else "objective",
    )
    columns = {name: _values(found).map(value), "95% interval": interval("low", "high", value)}
    columns |= {"behind, bp": table["behind_bp"].map(bp), "its 95% interval": interval("behind_low", "behind_high", bp)}
    shown = pd.DataFrame(columns | {"breaks a limit": table["broken"].map(_share)})
    shown.loc[SOLVED, ["behind, bp", "its 95% interval"]] = ""
    return shown.assign(ruined=table["ruined"].map(_share)) if table["ruined"].any() else shown


def _breaks_table(found: Findings) -> pd.DataFrame:
    table, money = found.breaks.reset_index(["limit", "what"]), partial(_money, found)
    columns = {"limit": table["limit"], "is": table["what"], "on paths": table["share"].map(_share)}
    return pd.DataFrame(
        columns | {"by, on average": table["mean_amount"].map(money), "at worst": table["worst_amount"].map(money)}
    )


def _seeds_table(found: Findings) -> pd.DataFrame:
    if found.seeds is None:
        return pd.DataFrame()
    weights = _held(found.seeds.filter(regex=f"^{WEIGHT}").rename(columns=lambda name: name.removeprefix(WEIGHT)))
    amounts = found.seeds.filter(regex=f"^spending$|^{OUTPUT}.* today$").rename(
        columns=lambda name: name.removeprefix(OUTPUT)
    )
    amounts = amounts.map(lambda x: as_text(x, ",.0f" if abs(x) >= 100 else ".3g", "-"))
    return pd.concat([found.seeds["status"], amounts, weights], axis=1).T.rename_axis("seed")


def _held(weights: pd.DataFrame) -> pd.DataFrame:
    """Return weights as text, without the assets whose weight would always print as 0%."""
    weights = weights.loc[:, weights.abs().max() >= _LEAST_WEIGHT]
    return formatted(weights, dict.fromkeys(weights, ".1%"))


def _page(found: Findings, sources: Mapping[str, str]) -> str:
    from .evaluation_plots import evaluation_plots

    rivals = " ".join(f"'{name}' {text}." for name, text in _ABOUT_RIVALS.items() if name in found.table.index)
    about_rules = (
        f"All rules meet the same paths, costs and limits. {rivals} Where a limit forbids a rule's mix, it holds the "
        "nearest one. Any other decision, such as spending, is what hedgetree would decide in that rule's place."
    )
    about_breaks = (
        "A limit is broken where it fails in what happened. It is not assured where no decision could keep it in every "
        "outcome of the scenarios. The amounts are each path's worst miss, in money."
    )
    return render_page(
        title="How the policy does on other paths",
        lead=verdict(found),
        warnings=found.warnings,
        first_tables=[("The rules side by side", _rules_table(found), about_rules)],
        figures=evaluation_plots(found),
        last_tables=[
            ("Limits that were missed", _breaks_table(found), about_breaks),
            ("Today's decision by seed", _seeds_table(found), ""),
            ("The fixed mixes", _held(found.mixes).T.rename_axis("weight") if len(found.mixes) else pd.DataFrame(), ""),
        ],
        facts=problem_facts(found.problem, found.options),
        sources=sources,
    )
