"""The commands, with their arguments and help. The code that runs them is imported late, so that --help is instant."""

import functools
import glob
import os
import sys
from collections.abc import Callable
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
    _option("Change a key of the file, as in objective.risk_aversion=3. Repeatable.", "--set", metavar="KEY=VALUE"),
]
Ranges = Annotated[
    list[str],
    _option("A key and its values, as in objective.risk_aversion=2,5. Repeat it for a grid.", metavar="KEY=V1,V2,..."),
]
Folder = Annotated[Path, _option("The folder to write to.", "--out")]
OutFile = Annotated[Path, _option("The file to write.", "--out")]
Method = Annotated[str | None, _option("The method: ph-adp, adp, ph or ef.")]
Solver = Annotated[str | None, _option("The solver: highs, or one of Pyomo's, as in pyomo:cbc.")]
Gap = Annotated[float | None, _option("Stop at this gap, in basis points, whatever the horizon.")]
TimeLimit = Annotated[float | None, _option("Stop a solve after this many seconds.")]
Resume = Annotated[bool, _option("Continue from the checkpoint in the output folder.", "--resume")]
NoReport = Annotated[bool, _option("Do not draw report.html.", "--no-report")]
VssEvpi = Annotated[bool, _option("Also value the stochastic solution and perfect information.", "--vss-evpi")]
Prices = Annotated[list[Path] | None, _option("Your own price files, in place of the example data.")]
Returns = Annotated[bool, _option("The files hold returns, not prices.", "--returns")]
DateOrder = Annotated[str | None, _option("The order of dates, if it is ambiguous: dmy, mdy or ymd.")]
Decimal = Annotated[str | None, _option("The decimal mark, if it is ambiguous.")]
Columns = Annotated[
    list[str] | None,
    _option("The heading of a role's column, as in value=Close. Repeatable.", "--column", metavar="ROLE=HEADING"),
]
Sheet = Annotated[str | None, _option("The sheet to read, in a workbook.")]
Encoding = Annotated[str | None, _option("The encoding of a text file, such as cp1251.")]
Units = Annotated[str | None, _option("The units, if they are ambiguous: price, fraction, percent or gross.")]


def _command(declaration: Callable[..., None]) -> Callable[..., None]:
    """Register a command. The declaration gives only its name, arguments and help, and has no body.

    The work is done by the function of the same name in `commands.py` or `data_commands.py`. That function gets the
    arguments by keyword, apart from those that are None.
    """

    @functools.wraps(declaration)
    def run(**arguments: object) -> None:
        from .shell import run_command

        stated = {name: value for name, value in arguments.items() if value is not None}
        raise typer.Exit(run_command(declaration.__name__, stated))

    return app.command()(run)


@_command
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


@_command
def solve(
    problem: ProblemPath,
    out: Folder,
    method: Method = None,
    gap_bp: Gap = None,
    time_limit: TimeLimit = None,
    resume: Resume = False,
    no_report: NoReport = False,
    vss_evpi: VssEvpi = False,
    solver: Solver = None,
    settings: Settings = None,
) -> None:
    """Find today's trades, a policy for later, and the gap."""


@_command
def data(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    returns: Returns = False,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    units: Units = None,
    holdings: Annotated[bool, _option("Read the files as positions, not as prices.", "--holdings")] = False,
    columns: Columns = None,
    sheet: Sheet = None,
    encoding: Encoding = None,
    settings: Settings = None,
) -> None:
    """Print prices, returns or holdings as they were read. Given a problem file, print its holdings."""


@_command
def scenarios(problem: ProblemPath, out: OutFile, settings: Settings = None) -> None:
    """Write the tree or lattice, and print its quality."""


@_command
def compare(
    problem: ProblemPath,
    gap_bp: Gap = None,
    time_limit: TimeLimit = None,
    solver: Solver = None,
    settings: Settings = None,
) -> None:
    """Run the four methods side by side."""


@_command
def sweep(
    problem: ProblemPath,
    over: Ranges,
    out: Folder,
    method: Method = None,
    gap_bp: Gap = None,
    time_limit: TimeLimit = None,
    no_report: NoReport = False,
    solver: Solver = None,
    settings: Settings = None,
) -> None:
    """Show how today's weights, risk and return change with a key."""


@_command
def export(problem: ProblemPath, out: OutFile, settings: Settings = None) -> None:
    """Write the extensive form as .lp or .mps."""


@_command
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


@_command
def paper(
    out: Folder,
    prices: Prices = None,
    seed: Annotated[int, typer.Option(min=0, help="The seed for drawing the nine scenarios.")] = 0,
    max_iterations: Annotated[int, typer.Option(min=4, help="The limit on iterations, the paper's N_max.")] = 200,
) -> None:
    """Run the experiment of Fulga (2009)."""


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(f"hedgetree {version('hedgetree')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[bool, typer.Option("--version", help="Show the version.", callback=_show_version)] = False,
) -> None:
    # MPI ranks use the cores, so threads would only compete with them.
    for threads in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        os.environ.setdefault(threads, "1")


def main() -> None:
    """Run the command line."""
    # Users may list several files after --prices, or after init's --returns, but the parser needs --prices before each.
    arguments: list[str] = []
    for word in (path for typed in sys.argv[1:] for path in _expanded(typed)):
        follows_prices = arguments[-2:-1] == ["--prices"] and not word.startswith("-")
        follows_returns = arguments[:1] == ["init"] and arguments[-1] == "--returns" and os.path.isfile(word)
        arguments += ["--prices", word] if follows_prices or follows_returns else [word]
    app(arguments, prog_name="hedgetree")


def _expanded(word: str) -> list[str]:
    """Expand ~ and wildcards in a word, which Windows leaves to the program. With no match, return the word itself."""
    word = os.path.expanduser(word)
    has_wildcard = any(mark in word for mark in "*?") and not os.path.exists(word)
    return (sorted(glob.glob(word)) if has_wildcard else []) or [word]
