"""The commands, with their arguments and help. The code that runs them is imported late, so that --help is instant."""

import glob
import os
import sys
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

import typer

app = typer.Typer(
    help="Optimize a portfolio over many periods. Start with: hedgetree init my-plan",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_REQUIRED = Parameter.empty


def _argument(name: str, kind: Any, metavar: str, text: str) -> Parameter:
    """Declare a positional argument of a command. `metavar` stands for the argument in the help."""
    argument = typer.Argument(metavar=metavar, help=text)
    return Parameter(name, Parameter.KEYWORD_ONLY, annotation=Annotated[kind, argument])


def _option(name: str, kind: Any, text: str, default: Any = None, flag: str = "", **more: Any) -> Parameter:
    """Declare an option. Its flag follows from its name, as --gap-bp does from gap_bp, unless `flag` is given.

    An option of the kind `bool` is a switch that is off by default. Any further keywords go to `typer.Option`.
    """
    option = typer.Option(flag or f"--{name.replace('_', '-')}", help=text, **{"show_default": False, **more})
    default = False if kind is bool else default
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option])


def _command(name: str, parameters: list[Parameter], text: str) -> None:
    """Register a command, with the text of its help.

    The work is done by the function of the same name in `commands.py` or `data_commands.py`. That function gets the
    arguments by keyword, apart from those that are None.
    """

    def run(**arguments: object) -> None:
        from .shell import run_command

        raise typer.Exit(run_command(name, {key: value for key, value in arguments.items() if value is not None}))

    run.__signature__ = Signature(parameters)  # type: ignore[attr-defined]  # Typer reads the parameters from here
    app.command(name, help=text)(run)


PROBLEM = _argument("problem", Path, "PROBLEM", "A problem file (TOML).")
DIR = _argument("folder", Path, "DIR", "The folder to write to.")
FILES = _argument("files", list[Path], "FILE...", "Data files, or one problem file.")
OUT_FOLDER = _option("out", Path, "The folder to write to.", _REQUIRED)
OUT_FILE = _option("out", Path, "The file to write.", _REQUIRED)
METHOD = _option("method", str, "The method: ph-adp, adp, ph or ef.")
SOLVER = _option("solver", str, "The solver: highs, or one of Pyomo's, as in pyomo:cbc.")
GAP = _option("gap_bp", float, "Stop at this gap, in basis points, whatever the horizon.")
TIME_LIMIT = _option("time_limit", float, "Stop a solve after this many seconds.")
RESUME = _option("resume", bool, "Continue from the checkpoint in the output folder.")
NO_REPORT = _option("no_report", bool, "Do not write report.html.")
VSS_EVPI = _option("vss_evpi", bool, "Also value the stochastic solution and perfect information.")
PRICES = _option("prices", list[Path], "Your own price files, in place of the example data.")
TEMPLATE = _option("template", str, "One of portfolio (the default), retirement, accounts and pension.", "portfolio")
HOLDINGS = _option("holdings", Path, "Your broker's export of positions, in place of equal amounts.")
AS_HOLDINGS = _option("holdings", bool, "Read the files as positions, not as prices.")
START = _option("start", str, "The first date, such as 2012-12-31.", _REQUIRED)
SEED = _option("seed", int, "The seed for drawing the nine scenarios.", 0, min=0, show_default=True)
ITERATIONS = _option("max_iterations", int, "The limit on iterations, N_max.", 200, min=4, show_default=True)
RESULT = _option("result", Path, "The folder of an earlier solve, whose policy to take in place of solving.")
PATHS = _option("paths", int, "The number of fresh paths to draw; by default 2,000.")
PATHS_FILE = _option("paths_file", Path, "A file of your own paths, with the header path,period,<column>...")
HISTORY = _option("history", bool, "Take each run of consecutive periods in the market's history as a path.")
SEEDS = _option("seeds", int, "Also solve with this many seeds, to show how far today's decision moves.")

_ABOUT_SET = "Change a key of the file, as in objective.risk_aversion=3. Repeat it for several keys."
SET = _option("settings", list[str], _ABOUT_SET, flag="--set", metavar="KEY=VALUE")
_ABOUT_OVER = "A key and its values, as in objective.risk_aversion=2,5. Repeat it for a grid."
OVER = _option("over", list[str], _ABOUT_OVER, _REQUIRED, metavar="KEY=V1,V2,...")
_ABOUT_COLUMN = "The heading of the column that has a role, as in value=Close. Repeat it for several roles."
HOW_TO_READ = (
    _option("returns", bool, "The files hold returns, not prices."),
    _option("date_order", str, "The order of dates, if it is ambiguous: dmy, mdy or ymd."),
    _option("decimal", str, "The decimal mark, if it is ambiguous."),
    _option("units", str, "The units, if they are ambiguous: price, fraction, percent or gross."),
    _option("columns", list[str], _ABOUT_COLUMN, flag="--column", metavar="ROLE=HEADING"),
    _option("sheet", str, "The sheet to read, in a workbook."),
    _option("encoding", str, "The encoding of a text file, such as cp1251."),
)

_command("init", [DIR, TEMPLATE, PRICES, HOLDINGS, *HOW_TO_READ], "Write a commented problem file that runs as it is.")
_command(
    "solve",
    [PROBLEM, OUT_FOLDER, METHOD, GAP, TIME_LIMIT, RESUME, NO_REPORT, VSS_EVPI, SOLVER, SET],
    "Find today's trades, a policy for later, and the gap.",
)
_command(
    "data",
    [FILES, AS_HOLDINGS, *HOW_TO_READ, SET],
    "Print prices, returns or holdings as they were read. Given a problem file, print its holdings.",
)
_command("scenarios", [PROBLEM, OUT_FILE, SET], "Write the tree or lattice, and print its quality.")
_command("compare", [PROBLEM, GAP, TIME_LIMIT, SOLVER, SET], "Run the four methods side by side.")
_command(
    "sweep",
    [PROBLEM, OVER, OUT_FOLDER, METHOD, GAP, TIME_LIMIT, NO_REPORT, SOLVER, SET],
    "Show how today's weights, risk and return change with a key.",
)
_command(
    "evaluate",
    [PROBLEM, OUT_FOLDER, RESULT, PATHS, PATHS_FILE, HISTORY, SEEDS, METHOD, GAP, TIME_LIMIT, NO_REPORT, SOLVER, SET],
    "Judge the policy on fresh paths, against simple rules.",
)
_command("export", [PROBLEM, OUT_FILE, SET], "Write the extensive form as .lp or .mps.")
_command(
    "backtest",
    [PROBLEM, START, OUT_FOLDER, METHOD, GAP, RESUME, NO_REPORT, SOLVER, SET],
    "Test the policy on history, against simpler ones.",
)
_command("paper", [OUT_FOLDER, PRICES, SEED, ITERATIONS], "Run the experiment of Fulga (2009).")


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
