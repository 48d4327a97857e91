"""What surrounds every command: signals, which rank may print, and how errors become an exit status.

Heavy modules are imported inside the functions, so that signals are caught from the start.
"""

import contextlib
import gc
import io
import os
import signal
import sys
import traceback
import warnings
from functools import partial
from importlib import import_module
from typing import Any

from ..runtime.launcher import is_further_rank
from ..runtime.signals import STOP_SIGNALS, catching_signals

_DATA_COMMANDS = ("init", "data")  # these need neither a model nor MPI
_STOP_GRACEFULLY = ("solve", "compare", "sweep", "evaluate", "backtest", "paper")
# New objects between garbage collections. At Python's default, searching the imports takes a fifth of the start-up.
_GC_THRESHOLD = 50_000


def run_command(name: str, arguments: dict[str, Any]) -> int:
    """Run the command of this name with these keyword arguments, and return the exit status."""
    gc.set_threshold(_GC_THRESHOLD)
    with catching_signals(partial(_acknowledge_signal, name)) if name in _STOP_GRACEFULLY else contextlib.nullcontext():
        status = _run_and_report_errors(name, arguments)
    gc.freeze()  # spares Python one more search of all objects as it exits
    # The work is done, and a late signal must not change the status.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    return status


def _acknowledge_signal(command: str) -> None:
    """Tell the user that the run is stopping. A signal may interrupt a print, so this bypasses Python's streams."""
    if not is_further_rank():
        stopping = b"stopping with the best policy so far" if command == "solve" else b"stopping"
        os.write(2, stopping + b"; signal again in two seconds to quit at once\n")


def _run_and_report_errors(name: str, arguments: dict[str, Any]) -> int:
    """Run a command with only rank 0 printing. An error becomes one line of text and an exit status."""
    from ..runtime.errors import describe
    from ..runtime.ranks import Communicator, launched_ranks
    from .terminal import show_warning

    may_print = not is_further_rank()  # the launcher's word must do until MPI has loaded
    if name in _DATA_COMMANDS and not may_print:
        return 0
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    warnings.showwarning = show_warning
    try:
        ranks = Communicator() if name in _DATA_COMMANDS else launched_ranks()
        may_print = ranks.rank == 0
        stdout, stderr = (sys.stdout, sys.stderr) if may_print else (io.StringIO(), io.StringIO())
        with ranks.together(describe), contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
            return _call(name, arguments) or 0
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (Exception, KeyboardInterrupt) as error:
        message, status = describe(error)
        if os.environ.get("HEDGETREE_TRACEBACK"):
            traceback.print_exc()
        if may_print:
            print(f"error: {message}", file=sys.stderr, flush=True)
        return status


def _call(name: str, arguments: dict[str, Any]) -> int | None:
    """Import a command's function and call it. Pyomo is slow to import, so the problem file is checked before that."""
    if name in _DATA_COMMANDS:
        return getattr(import_module(".data_commands", __package__), name)(**arguments)
    if "problem" in arguments and name != "sweep":  # a sweep's file may be incomplete without the keys that vary
        from ..inputs.changes import parse_settings
        from ..inputs.problem_text import ProblemText

        arguments["file"] = ProblemText(arguments.pop("problem"), parse_settings(arguments.pop("settings", ())))
    _import_pyomo_without_its_hook()
    return getattr(import_module(".commands", __package__), name)(**arguments)


def _import_pyomo_without_its_hook() -> None:
    """Import Pyomo, and remove the hook by which it loads most of SciPy and Matplotlib once anyone imports them.

    That loading takes a quarter of a small command's time. Without the hook, Pyomo still loads what it needs. Only the
    command line does this, since a library must not change its host's process.
    """
    import numpy  # noqa: F401  (imported first, so that Pyomo registers NumPy's number types)
    from pyomo.common.dependencies import DeferredImportCallbackFinder

    sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, DeferredImportCallbackFinder)]
