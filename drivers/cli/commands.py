"""The commands that work on a model. Every rank runs them, but only rank 0 prints and writes files.

`app.py` declares each command's arguments. `file` is the parsed problem file, and `flags` are the arguments that
override its [solve] table. A command returns its exit status, or None for 0.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ...models import Problem
from ...scenarios import InputError, example_prices, period_returns, read_prices, scenario_table
from ...scenarios.errors import located, warn
from ...scenarios.quality import quality, scenario_warnings
from ..api.backtest import backtest as run_backtest
from ..evaluation.sources import DEFAULT_PATHS, sample_for
from ..evaluation.study import RIVALS, check_names, run_study
from ..inputs.changes import parse_ranges, parse_settings, parse_value
from ..inputs.market import EARLIER_RELEASES, Market
from ..inputs.problem_file import build_problem
from ..inputs.problem_text import ProblemText
from ..output import backtest_report, evaluation_report, solve_wording, sweep_report
from ..output import export as exporting
from ..output.report import formatted
from ..output.results import write_result
from ..portfolio.policy import Policy
from ..runtime.options import Options
from ..runtime.ranks import launched_ranks
from ..runtime.signals import Abandoned, searching
from ..runtime.storage import check_folder, write_together
from ..solving.answer import Answer
from ..solving.job import find_answer
from ..solving.methods import Controls
from ..solving.resuming import OtherProblem
from ..studies import walk_forward
from ..studies.information import information_values
from ..studies.paper import run_experiment
from ..studies.sweep import Case, solve_cases, table_of
from ..studies.sweep import compare as compare_methods
from .terminal import ProgressBar, ProgressLog, note, note_from_any_rank, show, warned

STOPPED = 4  # the exit status after a limit or a signal
_MAX_SWEEP_CASES = 1000


def scenarios(file: ProblemText, out: Path) -> None:
    """Write the scenarios as CSV, and print how well they match the model of returns."""
    market = Market(file)
    drawn = market.scenarios()
    for warning in scenario_warnings(drawn):
        warn(warning)
    if out.resolve() in [path.resolve() for path in (file.path, *file.data_paths())]:
        raise InputError(f"{out} is an input of {file.path}; write to another file")
    if out.suffix.lower() in (".xlsx", ".xls", ".parquet"):
        raise InputError(f"{out}: scenarios are written as CSV; end the name in .csv")
    launched_ranks().on_first(lambda: write_together({out: partial(scenario_table(drawn).to_csv, index=False)}))
    is_fitted = file.fits_history and not file.spec.scenarios.predictors
    table = quality(drawn, market.return_model(market.history) if is_fitted else None)
    show(
        formatted(table, {column: ".1e" for column in table if "error" in column}), solve_wording.estimates_table(drawn)
    )
    print(f"Wrote {out}.")


def solve(file: ProblemText, out: Path, resume: bool, no_report: bool, vss_evpi: bool, **flags: Any) -> int:
    """Solve the problem, write the result's files, and print the advice."""
    check_folder(out)
    options, problem, log = _with_flags(file.options, flags), _read_problem(file), ProgressLog()
    with located(file.path):
        result = find_answer(problem, options, Controls(log, out / "checkpoint.npz", resume, with_outlook=True))
    log.flush()
    information = _vss_and_evpi(result) if vss_evpi and result.status == "converged" else {}
    result = dataclasses.replace(result, warnings=_warn_and_list_all(*result.warnings))
    launched_ranks().on_first(partial(write_result, result, out, not no_report, file.sources(), information))
    facts = solve_wording.summary_facts(result) | solve_wording.information_facts(information)
    show(*solve_wording.summary_tables(result), facts=facts | {"Files": str(out)})
    return 0 if result.status == "converged" else STOPPED


def _read_problem(file: ProblemText) -> Problem:
    """Build the problem on every rank. Large files take a while to read, so a signal may abandon this step."""
    with searching():
        return launched_ranks().on_each(lambda: build_problem(Market(file)))


def _with_flags(options: Options, flags: dict[str, Any]) -> Options:
    """Return the options as the command line's flags change them. --gap-bp also switches off yearly_gap_bp."""
    return dataclasses.replace(options, **(flags | {"yearly_gap_bp": None} if "gap_bp" in flags else flags))


def _warn_and_list_all(*warnings: str) -> tuple[str, ...]:
    """Print these warnings, and return every warning of the command so far, so that the report can list them."""
    for warning in warnings:
        warn(warning)
    return tuple(warned)


def _vss_and_evpi(result: Answer) -> dict[str, float | None]:
    """Return VSS and EVPI. If they cannot be found, only warn, since the result itself is still worth writing."""
    try:
        return information_values(result)
    except InputError as error:
        warn(str(error))
    except Abandoned:
        warn("a signal came before the values of the stochastic solution and of perfect information were found")
    return {}


def compare(file: ProblemText, **flags: Any) -> int:
    """Solve the problem by each method, and print a row for each."""
    options, problem = _with_flags(file.options, flags), _read_problem(file)
    with located(file.path):
        table = compare_methods(problem, options)
    forms = {"objective": ".9g", "certainty_equivalent": ".6f", "gap_bp": ".2f", "iterations": ".0f", "seconds": ".2f"}
    show(formatted(table.drop(columns="reason", errors="ignore"), forms))
    for method, reason in table.get("reason", pd.Series()).dropna().items():
        print(f"{method}: {reason}")
    return STOPPED if table["status"].isin(["limit", "interrupted"]).any() else 0


def sweep(
    problem: Path, over: list[str], out: Path, no_report: bool, settings: Sequence[str] = (), **flags: Any
) -> int:
    """Solve the problem for every combination of the values in --over. Each case reads the problem file anew."""
    changes = parse_settings(settings)
    check_folder(out)
    ranges = parse_ranges(over)
    if (count := math.prod(map(len, ranges.values()))) > _MAX_SWEEP_CASES:
        raise InputError(f"{count:,} cases exceed the limit of {_MAX_SWEEP_CASES:,}; give --over fewer values")
    grid = pd.MultiIndex.from_product(ranges.values(), names=list(ranges))

    def make_case(values: tuple[str, ...]) -> tuple[Problem, Options]:
        file = ProblemText(problem, changes | dict(zip(ranges, map(parse_value, values), strict=True)))
        return build_problem(Market(file)), _with_flags(file.options, flags)

    def log_case(values: tuple[str, ...], case: Case) -> None:
        assignments = ", ".join(f"{key}={value}" for key, value in zip(ranges, values, strict=True))
        note_from_any_rank(f"{assignments}: {case.row['status']}")

    cases = solve_cases(make_case, list(grid), log_case)
    table = table_of(cases, grid)
    warnings = _warn_and_list_all(*sweep_report.case_warnings(table, cases))
    sources = {}
    with contextlib.suppress(InputError):  # without the keys that vary, the file may be incomplete
        sources = ProblemText(problem, changes).sources()
    launched_ranks().on_first(partial(sweep_report.write_sweep, table, warnings, out, not no_report, sources))
    show(sweep_report.cases_table(table), sweep_report.weights_table(table), facts={"Files": str(out)})
    return 0 if (table["status"] == "converged").all() else STOPPED


def evaluate(
    file: ProblemText,
    out: Path,
    history: bool,
    no_report: bool,
    result: Path | None = None,
    paths: int | None = None,
    paths_file: Path | None = None,
    seeds: int = 0,
    **flags: Any,
) -> int:
    """Follow a new or a kept policy and its rivals along some paths, write the files, and print a verdict."""
    check_folder(out)
    check_names(RIVALS, {}, seeds)
    if (paths is not None) + (paths_file is not None) + history > 1:
        raise InputError("--paths, --paths-file and --history exclude each other; keep one")
    if history and not file.quote_paths():
        file.refuse(
            "--history needs prices or returns; add one of them, as in --set market.returns=history.csv", "market"
        )
    options, problem, market = _with_flags(file.options, flags), _read_problem(file), file.spec.market
    wanted = paths_file or (DEFAULT_PATHS if paths is None else paths)
    sample = sample_for(problem, wanted, Market(file).history if history else None, options.seed, market.decimal)
    solved: Answer | Policy | None = None if result is None else _kept_policy(result)
    with located(file.path):
        if solved is None:
            solved = find_answer(problem, options, Controls(log := ProgressLog()))
            log.flush()
            _warn_and_list_all(*solved.warnings)
        try:
            found = run_study(problem, options, solved, sample, RIVALS, {}, seeds, ProgressBar("evaluating"))
        except Abandoned:
            raise KeyboardInterrupt from None
    found = dataclasses.replace(found, warnings=_warn_and_list_all(*found.warnings))
    launched_ranks().on_first(partial(evaluation_report.write_evaluation, found, out, not no_report, file.sources()))
    show(*evaluation_report.summary_tables(found), facts=evaluation_report.verdict(found) | {"Files": str(out)})
    return 0 if isinstance(solved, Policy) or solved.status == "converged" else STOPPED


def _kept_policy(folder: Path) -> Policy | None:
    """Return the policy in the folder of a solve, or None if that solve listed the decisions of a tree instead."""
    path = folder if folder.is_file() else folder / "policy.npz"
    if not path.exists() and (folder / "policy.csv").exists():
        warn(f"{folder} has a tree's decisions but no value functions, so the problem is solved again")
        return None
    return launched_ranks().on_each(lambda: Policy.load(path))


def export(file: ProblemText, out: Path) -> None:
    """Write the extensive form, and say how to read its objective."""
    problem = build_problem(Market(file))
    with located(file.path):
        offset, factor = exporting.export(problem, out)
    print(f"Wrote {out}. Amounts are multiples of initial wealth, {problem.wealth:,.2f}.")
    print(exporting.how_to_recover(offset, factor))


def backtest(file: ProblemText, start: str, out: Path, resume: bool, no_report: bool, **flags: Any) -> int:
    """Run a backtest from the date `start`, write its files, and print its verdict."""
    check_folder(out)
    if not file.fits_history:
        cure = "use periods or branching, with market.prices alone"
        file.refuse(f"a backtest refits on history at each date; {cure}", "scenarios")
    with file.at("objective", "of"):
        walk_forward.check_objective(file.spec.objective.of)
    options = dataclasses.replace(file.options, gap_bp=file.spec.backtest.gap_bp or file.options.gap_bp)
    options = _with_flags(options, flags)

    # A checkpoint may come from an earlier release, which read another history from the same files.
    refusals = []
    for release in (None, *EARLIER_RELEASES):
        try:
            test = _run_backtest(Market(file, release), start, options, out / "backtest-checkpoint.npz", resume)
            break
        except OtherProblem as refusal:
            refusals.append(refusal)
    else:
        raise refusals[0]
    warnings = _warn_and_list_all(*test.warnings, *scenario_warnings(test.problem.scenarios))
    test = dataclasses.replace(test, warnings=warnings)
    launched_ranks().on_first(partial(backtest_report.write_backtest, test, out, not no_report, file.sources()))
    facts = backtest_report.verdict(test) | {"Files": str(out)}
    show(backtest_report.measures_table(test), backtest_report.differences_table(test), facts=facts)
    return 0 if test.status == "converged" else STOPPED


def _run_backtest(market: Market, start: str, options: Options, path: Path, resume: bool) -> backtest_report.Backtest:
    """Run the backtest that a problem file describes, with its checkpoint at `path`."""

    def log_date(done: int, total: int, wealth: pd.Series) -> None:
        note(f"{done:4}/{total} {wealth.name.date()}  " + "  ".join(f"{name} {w:,.0f}" for name, w in wealth.items()))

    first = walk_forward.first_date(market.history, start)
    return run_backtest(
        build_problem(market, until=first),
        market.history,
        first,
        market.fit,
        options,
        window=market.file.spec.backtest.window,
        benchmark=market.benchmark(),
        progress=log_date,
        checkpoint=path,
        resume=resume,
        prices=None if market.file.spec.market.prices is None else market.quotes,
    )


def paper(out: Path, seed: int, max_iterations: int, prices: Sequence[Path] = ()) -> None:
    """Run the experiment of Fulga (2009), write its figures, and print its tables."""
    from ..output.paper_plots import write_experiment  # Matplotlib is slow to import

    check_folder(out)
    returns = period_returns(read_prices(prices) if prices else example_prices())
    experiment = run_experiment(returns, seed, max_iterations, note)
    launched_ranks().on_first(partial(write_experiment, experiment, out))
    print("Table 1. Sharpe ratio by scenario")
    show(experiment.sharpe.map("{:.2f}".format))
    print("Certainty equivalents a month: promised on the fan, and earned by the first decision on unseen history")
    percent = dict.fromkeys(("promised", "unseen", "unseen_ef", "unseen_no_trade"), ".2%")
    show(formatted(experiment.beyond, percent | {"loss_bp": ".1f"}))
    print("The paper's Bucharest prices are unpublished, so these numbers are not comparable with its own.")
    print(f"On a fan of nine scenarios the future is known after one month, so the promise is too high. Files: {out}")
