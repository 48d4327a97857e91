"""The commands and their arguments. What they do is imported late, so that --help is instant."""

import glob
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    help="Optimize a portfolio over many periods. Start with: hedgetree init my-plan",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(text: str, *names: str, metavar: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(*names, help=text, metavar=metavar, show_default=False)


ProblemPath = Annotated[Path, typer.Argument(metavar="PROBLEM", help="A problem file (TOML).")]
Settings = Annotated[
    list[str] | None,
    _option(
        "Change a key of the file, as in objective.risk_aversion=3. It may be repeated.", "--set", metavar="KEY=VALUE"
    ),
]
Folder = Annotated[Path, _option("The folder to write to.", "--out")]
OutFile = Annotated[Path, _option("The file to write.", "--out")]
Method = Annotated[str | None, _option("ph-adp, adp, ph or ef.")]
Solver = Annotated[str | None, _option("highs, or a solver of Pyomo's as in pyomo:cbc.")]
Gap = Annotated[float | None, _option("Stop at this gap, in basis points, whatever the horizon.")]
TimeLimit = Annotated[float | None, _option("Stop a solve after this many seconds.")]
Resume = Annotated[bool, _option("Go on from the checkpoint in the folder.", "--resume")]
NoReport = Annotated[bool, _option("Do not draw report.html.", "--no-report")]
Prices = Annotated[list[Path] | None, _option("Your own price files, in place of the example data.")]
Returns = Annotated[bool, _option("The files hold returns, not prices.", "--returns")]
DateOrder = Annotated[str | None, _option("dmy, mdy or ymd, where dates leave it open.")]
Decimal = Annotated[str | None, _option("The decimal mark, where numbers leave it open.")]
Columns = Annotated[
    list[str] | None,
    _option("A column's heading, as in value=Close. It may be repeated.", "--column", metavar="ROLE=HEADING"),
]
Sheet = Annotated[str | None, _option("The sheet of a workbook.")]
Encoding = Annotated[str | None, _option("Of a text file, such as cp1251.")]
Units = Annotated[str | None, _option("price, fraction, percent or gross, where values leave it open.")]


def _run(command: str, *arguments: object, **given: object) -> None:
    """Arguments that were not given are left out."""
    from .shell import run_command

    raise typer.Exit(run_command(command, arguments, {key: v for key, v in given.items() if v is not None}))


@app.command()
def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR")],
    prices: Prices = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    units: Units = None,
    template: Annotated[str, _option("portfolio (the default), retirement or pension.")] = "portfolio",
    holdings: Annotated[Path | None, _option("Your broker's export of positions, in place of equal amounts.")] = None,
    columns: Columns = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    returns: Returns = False,
) -> None:
    """Write a commented problem file that runs as it is."""
    layout = {"columns": columns, "sheet": sheet, "encoding": encoding}
    _run(
        "init",
        folder,
        prices or [],
        template,
        holdings,
        returns,
        date_order=date_order,
        decimal=decimal,
        units=units,
        **layout,
    )


@app.command()
def solve(
    problem: ProblemPath,
    out: Folder,
    method: Method = None,
    gap_bp: Gap = None,
    time_limit: TimeLimit = None,
    resume: Resume = False,
    no_report: NoReport = False,
    vss_evpi: Annotated[
        bool, _option("Also value the stochastic solution and perfect information.", "--vss-evpi")
    ] = False,
    solver: Solver = None,
    settings: Settings = None,
) -> None:
    """Find today's trades, a policy for later, and the gap."""
    overrides = {"method": method, "gap_bp": gap_bp, "time_limit": time_limit, "solver": solver}
    _run("solve", problem, settings, out, resume, not no_report, vss_evpi, **overrides)


@app.command()
def data(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    returns: Returns = False,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    units: Units = None,
    holdings: Annotated[bool, _option("The files hold positions, if that is not plain.", "--holdings")] = False,
    columns: Columns = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    settings: Settings = None,
) -> None:
    """Print prices, returns or holdings as they were understood; of a problem file, its holdings."""
    layout = {"columns": columns, "sheet": sheet, "encoding": encoding}
    _run("data", files, returns, holdings, settings, date_order=date_order, decimal=decimal, units=units, **layout)


@app.command()
def scenarios(problem: ProblemPath, out: OutFile, settings: Settings = None) -> None:
    """Write the tree or lattice, and print its quality."""
    _run("scenarios", problem, settings, out)


@app.command()
def compare(
    problem: ProblemPath,
    gap_bp: Gap = None,
    time_limit: TimeLimit = None,
    solver: Solver = None,
    settings: Settings = None,
) -> None:
    """Run the four methods side by side."""
    _run("compare", problem, settings, gap_bp=gap_bp, time_limit=time_limit, solver=solver)


@app.command()
def sweep(
    problem: ProblemPath,
    over: Annotated[
        list[str],
        _option(
            "A key and its values, as in objective.risk_aversion=2,5,10. Several give a grid.", metavar="KEY=V1,V2,..."
        ),
    ],
    out: Folder,
    method: Method = None,
    gap_bp: Gap = None,
    time_limit: TimeLimit = None,
    no_report: NoReport = False,
    solver: Solver = None,
    settings: Settings = None,
) -> None:
    """Show how today's weights, risk and return change with a key."""
    overrides = {"method": method, "gap_bp": gap_bp, "time_limit": time_limit, "solver": solver}
    _run("sweep", problem, settings, over, out, not no_report, **overrides)


@app.command()
def export(problem: ProblemPath, out: OutFile, settings: Settings = None) -> None:
    """Write the extensive form as .lp or .mps."""
    _run("export", problem, settings, out)


@app.command()
def backtest(
    problem: ProblemPath,
    start: Annotated[str, _option("The first date, such as 2012-12-31.")],
    out: Folder,
    method: Method = None,
    gap_bp: Gap = None,
    resume: Resume = False,
    no_report: NoReport = False,
    solver: Solver = None,
    settings: Settings = None,
) -> None:
    """Test the policy on history, against simpler ones."""
    _run("backtest", problem, settings, start, out, resume, not no_report, method=method, gap_bp=gap_bp, solver=solver)


@app.command()
def paper(
    out: Folder,
    prices: Prices = None,
    seed: Annotated[int, typer.Option(min=0, help="Of the nine scenarios.")] = 0,
    max_iterations: Annotated[int, typer.Option(min=4, help="The paper's N_max.")] = 200,
) -> None:
    """Run the experiment of Fulga (2009)."""
    _run("paper", out, prices or [], seed, max_iterations)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"hedgetree {version('hedgetree')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # ranks are our parallelism
        os.environ.setdefault(threads, "1")


def main() -> None:
    """Run the command line. --prices takes several files, though the parser wants that flag before each of them."""
    arguments: list[str] = []
    for word in (path for typed in sys.argv[1:] for path in _expanded(typed)):
        follows_prices = arguments[-2:-1] == ["--prices"] and not word.startswith("-")
        follows_returns = arguments[:1] == ["init"] and arguments[-1] == "--returns" and os.path.isfile(word)
        arguments += ["--prices", word] if follows_prices or follows_returns else [word]
    app(arguments, prog_name="hedgetree")


def _expanded(word: str) -> list[str]:
    """Return the files that a wildcard stands for, since Windows leaves that to the program; or else the word."""
    word = os.path.expanduser(word)
    has_wildcard = any(mark in word for mark in "*?") and not os.path.exists(word)
    return (sorted(glob.glob(word)) if has_wildcard else []) or [word]
