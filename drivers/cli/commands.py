"""The commands that work on a model. All ranks run these; only rank 0 is heard, and only it writes."""

import contextlib
import dataclasses
import math
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ...models import Problem
from ...scenarios import InputError, example_prices, period_returns, read_prices, scenario_table
from ...scenarios.errors import located, warn
from ...scenarios.quality import quality, scenario_warnings
from ..api.backtest import Backtest
from ..api.backtest import backtest as run_backtest
from ..inputs.changes import Changes, parse_ranges, parse_value
from ..inputs.problem_file import EARLIER_READINGS, ProblemFile
from ..output import backtest_wording, solve_wording, sweep_wording
from ..output import export as exporting
from ..output.results import write_backtest, write_experiment, write_result, write_sweep
from ..runtime.options import Options
from ..runtime.ranks import launched_ranks
from ..runtime.signals import Abandoned, searching
from ..runtime.storage import check_folder, write_together
from ..solving.answer import Answer
from ..solving.job import find_answer
from ..solving.methods import Controls
from ..solving.resuming import OtherProblem
from ..studies import comparison, walk_forward
from ..studies.information import information_values
from ..studies.paper import run_experiment
from ..studies.sweep import Case, solve_cases, table_of
from .terminal import ProgressLog, formatted, note, note_from_any_rank, show_facts, show_table, warned

STOPPED = 4  # the exit status after a limit or a signal
_MOST_CASES = 1000  # of a sweep


def scenarios(problem: Path, changes: Changes, out: Path) -> None:
    file = ProblemFile(problem, changes)
    drawn = file.scenarios()
    for warning in scenario_warnings(drawn):
        warn(warning)
    file.check_not_an_input(out)
    if out.suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise InputError(f"{out}: scenarios are written as CSV; end the name in .csv")
    launched_ranks().on_first(lambda: write_together({out: partial(scenario_table(drawn).to_csv, index=False)}))
    table = quality(drawn, file.return_model(file.history) if file.fits_history else None)
    show_table(formatted(table, {column: ".1e" for column in table if "error" in column}))
    print(f"Wrote {out}.")


def solve(
    problem: Path, changes: Changes, out: Path, resume: bool, report: bool, vss_evpi: bool, **overrides: Any
) -> int:
    check_folder(out)
    file, log = ProblemFile(problem, changes), ProgressLog()
    options, stated = _with_flags(file.options, overrides), _read(file)
    with located(problem):
        result = find_answer(stated, options, Controls(log, out / "checkpoint.npz", resume, with_outlook=True))
    log.flush()
    information = _information(result) if vss_evpi and result.status == "converged" else {}
    for warning in result.warnings:
        warn(warning)
    result = dataclasses.replace(result, warnings=tuple(warned))
    launched_ranks().on_first(partial(write_result, result, out, report, file.sources(), information))
    show_table(solve_wording.orders_table(result))
    show_table(solve_wording.limits_table(result))
    show_table(solve_wording.states_table(result))
    facts = (
        solve_wording.answer(result) | solve_wording.run_facts(result) | solve_wording.information_facts(information)
    )
    show_facts(facts | {"Files": str(out)})
    return 0 if result.status == "converged" else STOPPED


def _read(file: ProblemFile) -> Problem:
    """Large files take a while, and a signal must not wait for them."""
    with searching():
        return launched_ranks().on_each(file.problem)


def _with_flags(options: Options, flags: dict[str, Any]) -> Options:
    """--gap-bp overrides both of the file's gaps."""
    return dataclasses.replace(options, **(flags | {"yearly_gap_bp": None} if "gap_bp" in flags else flags))


def _information(result: Answer) -> dict[str, float | None]:
    """Where it is not defined, that must not cost the result."""
    try:
        return information_values(result)
    except InputError as error:
        warn(str(error))
    except Abandoned:
        warn("a signal came before the values of the stochastic solution and of perfect information were found")
    return {}


def compare(problem: Path, changes: Changes, **overrides: Any) -> int:
    file = ProblemFile(problem, changes)
    options, stated = _with_flags(file.options, overrides), _read(file)
    with located(problem):
        table = comparison.compare(stated, options)
    forms = {"objective": ".9g", "certainty_equivalent": ".6f", "gap_bp": ".2f", "iterations": ".0f", "seconds": ".2f"}
    show_table(formatted(table.drop(columns="reason", errors="ignore"), forms))
    for method, reason in table.get("reason", pd.Series()).dropna().items():
        print(f"{method}: {reason}")
    return STOPPED if table["status"].isin(["limit", "interrupted"]).any() else 0


def sweep(problem: Path, changes: Changes, over: list[str], out: Path, report: bool, **overrides: Any) -> int:
    check_folder(out)
    ranges = parse_ranges(over)
    if (count := math.prod(map(len, ranges.values()))) > _MOST_CASES:
        raise InputError(f"{count:,} cases exceed the limit of {_MOST_CASES:,}; give --over fewer values")
    values, sources = pd.MultiIndex.from_product(ranges.values(), names=list(ranges)), {}

    def make(case: tuple[str, ...]) -> tuple[Problem, Options]:
        file = ProblemFile(problem, {**changes, **dict(zip(ranges, map(parse_value, case), strict=True))})
        return file.problem(), _with_flags(file.options, overrides)

    def tell(values: tuple[str, ...], case: Case) -> None:
        note_from_any_rank(f"{', '.join(map('='.join, zip(ranges, values, strict=True)))}: {case.row['status']}")

    cases = solve_cases(make, list(values), tell)
    table = table_of(cases, values)
    for warning in (*sweep_wording.case_warnings(table, cases), *sweep_wording.failures(table)):
        warn(warning)
    with contextlib.suppress(InputError):  # without the keys that vary, the file may be incomplete
        sources = ProblemFile(problem, changes).sources()
    launched_ranks().on_first(partial(write_sweep, table, tuple(warned), out, report, sources))
    show_table(sweep_wording.cases_table(table))
    show_table(sweep_wording.weights_table(table))
    show_facts({"Files": str(out)})
    return 0 if (table["status"] == "converged").all() else STOPPED


def export(problem: Path, changes: Changes, out: Path) -> None:
    stated = ProblemFile(problem, changes).problem()
    with located(problem):
        offset, factor = exporting.export(stated, out)
    print(f"Wrote {out}. Amounts are multiples of initial wealth, {stated.wealth:,.2f}.")
    print(exporting.how_to_recover(offset, factor))


def backtest(
    problem: Path, changes: Changes, start: str, out: Path, resume: bool, report: bool, **overrides: Any
) -> int:
    check_folder(out)
    file = ProblemFile(problem, changes)
    if not file.fits_history:
        file.refuse(
            "a backtest refits on history at each date; use periods or branching, with market.prices alone",
            "scenarios",
        )
    with file.at("objective", "of"):
        walk_forward.check_objective(file.spec.objective.of)
    options = dataclasses.replace(file.options, gap_bp=file.spec.backtest.gap_bp or file.options.gap_bp)
    run = partial(_backtest_of, start=start, options=_with_flags(options, overrides), out=out, resume=resume)
    try:
        test = run(file)
    except OtherProblem:  # an earlier release may have read another history from the same files
        for reading in EARLIER_READINGS:
            with contextlib.suppress(OtherProblem):
                test = run(reading(problem, changes))
                break
        else:
            raise
    for warning in (*test.warnings, *scenario_warnings(test.problem.scenarios)):
        warn(warning)
    test = dataclasses.replace(test, warnings=tuple(warned))
    launched_ranks().on_first(partial(write_backtest, test, out, report, file.sources()))
    show_table(backtest_wording.measures_table(test))
    show_table(backtest_wording.differences_table(test))
    show_facts(backtest_wording.verdict(test) | {"Files": str(out)})
    return 0 if test.status == "converged" else STOPPED


def _backtest_of(file: ProblemFile, start: str, options: Options, out: Path, resume: bool) -> Backtest:
    def progress(done: int, total: int, wealth: pd.Series) -> None:
        note(f"{done:4}/{total} {wealth.name.date()}  " + "  ".join(f"{name} {w:,.0f}" for name, w in wealth.items()))

    first = walk_forward.first_date(file.history, start)
    return run_backtest(
        file.problem(until=first),
        file.history,
        first,
        file.fit,
        options,
        window=file.spec.backtest.window,
        benchmark=file.benchmark(),
        progress=progress,
        checkpoint=out / "backtest-checkpoint.npz",
        resume=resume,
        prices=file.prices,
    )


def paper(out: Path, prices: list[Path], seed: int, max_iterations: int) -> None:
    check_folder(out)
    returns = period_returns(read_prices(prices) if prices else example_prices())
    experiment = run_experiment(returns, seed, max_iterations, note)
    launched_ranks().on_first(partial(write_experiment, experiment, out))
    print("Table 1. Sharpe ratio by scenario")
    show_table(experiment.sharpe.map("{:.2f}".format))
    print("Certainty equivalents a month: promised on the fan, and earned by the first decision on unseen history")
    percent = dict.fromkeys(("promised", "unseen", "unseen_ef", "unseen_no_trade"), ".2%")
    show_table(formatted(experiment.beyond, percent | {"loss_bp": ".1f"}))
    print("The paper's Bucharest prices are unpublished, so these numbers are not comparable with its own.")
    print(f"Nine scenarios know the future after one month, so their promise cannot be kept. Files: {out}")
