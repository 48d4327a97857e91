"""What surrounds every command: who may print, and how errors and warnings look."""

import contextlib
import gc
import io
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

from ..runtime.launcher import is_further_rank
from ..runtime.signals import STOP_SIGNALS, catching_signals

_ALONE = ("init", "data")  # need neither a model nor MPI
_STOP_GRACEFULLY = ("solve", "compare", "sweep", "backtest", "paper")
_OBJECTS_A_COLLECTION = 50_000  # new ones; modules are no garbage, and searching them for it is a fifth of the start-up


def run_command(name: str, arguments: tuple, given: Mapping[str, Any]) -> int:
    """Returns the exit status."""
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    with catching_signals(_acknowledge) if name in _STOP_GRACEFULLY else contextlib.nullcontext():
        status = _run(name, arguments, given)
    gc.freeze()  # or Python would search all of them once more as it exits
    # The work is done, and a late signal must not change the status.
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
    return status


def _acknowledge() -> None:
    """This runs in a signal's handler, perhaps in the middle of a print, so it writes to the descriptor itself."""
    if not is_further_rank():
        os.write(2, b"stopping with the best policy so far; signal again in two seconds to quit at once\n")


def _load(name: str, arguments: tuple) -> Callable[..., int | None]:
    """The command with its arguments. Importing Pyomo takes a while, so a problem file's own faults come first."""
    if name in _ALONE:
        return partial(getattr(import_module(".data_commands", __package__), name), *arguments)
    if name != "paper":
        from ..inputs.changes import parse_settings
        from ..inputs.problem_text import ProblemText

        problem, settings, *others = arguments
        arguments = (problem, parse_settings(settings or ()), *others)
        if name != "sweep":  # its cases may complete the file
            ProblemText(*arguments[:2])
    _import_pyomo_alone()
    return partial(getattr(import_module(".commands", __package__), name), *arguments)


def _import_pyomo_alone() -> None:
    """Once anyone imports SciPy or Matplotlib, Pyomo imports most of the rest of them, which is a quarter of a small
    command's time. Without its hook, it does so only if it needs them. The process is ours to change."""
    import numpy  # noqa: F401  (first, so that Pyomo takes its numbers for numbers)
    from pyomo.common.dependencies import DeferredImportCallbackFinder

    sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, DeferredImportCallbackFinder)]


def _run(name: str, arguments: tuple, given: Mapping[str, Any]) -> int:
    from ..runtime.errors import describe
    from ..runtime.ranks import Communicator, launched_ranks
    from . import terminal

    speaks = not is_further_rank()
    if name in _ALONE and not speaks:
        return 0
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    warnings.showwarning = terminal.show_warning
    try:
        ranks = Communicator() if name in _ALONE else launched_ranks()
        speaks = ranks.rank == 0
        with ranks.together(describe), terminal.silenced(ranks.rank > 0):
            return _load(name, arguments)(**given) or 0
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (Exception, KeyboardInterrupt) as error:
        message, status = describe(error)
        if os.environ.get("HEDGETREE_TRACEBACK"):
            traceback.print_exc()
        if speaks:
            print(f"error: {message}", file=sys.stderr, flush=True)
        return status
