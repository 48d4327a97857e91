"""Failures other than bad input."""

from .signals import Abandoned


class Infeasible(Exception):
    """No policy meets all the rules. The message says which of them clash."""


class SolverError(RuntimeError):
    """The solver failed on a problem that has a solution, or its answer did not pass the final check."""


def describe(error: BaseException) -> tuple[str, int]:
    """One message for an error, and the exit status that goes with it."""
    from ...scenarios import InputError

    if isinstance(error, Abandoned):
        return "interrupted before there was a policy, so no result was written", 4
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 4
    for kinds, status in ((InputError, 2), (Infeasible, 3), ((SolverError, OSError), 1)):
        if isinstance(error, kinds):
            return str(error), status
    return f"{type(error).__name__}: {error} (set HEDGETREE_TRACEBACK=1 to see where)", 1
