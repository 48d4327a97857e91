"""The failures other than bad input, and the message and exit status that any error is reported with."""

from .signals import Abandoned


class Infeasible(Exception):
    """No policy meets all the rules. The message says which rules conflict."""


class SolverError(RuntimeError):
    """The solver failed on a problem that has a solution, or its answer did not pass the final check."""


def describe(error: BaseException) -> tuple[str, int]:
    """Return the message and the exit status for an error.

    The status is 2 for bad input, 3 for an infeasible problem, 4 for an interruption, and 1 for any other failure.
    """
    from ...scenarios import InputError  # imported late, since it brings NumPy and pandas with it

    if isinstance(error, Abandoned):
        return "interrupted before there was a policy, so no result was written", 4
    if isinstance(error, KeyboardInterrupt):
        return "interrupted", 4
    for kinds, status in ((InputError, 2), (Infeasible, 3), ((SolverError, OSError), 1)):
        if isinstance(error, kinds):
            return str(error), status
    return f"{type(error).__name__}: {error} (set HEDGETREE_TRACEBACK=1 to see where)", 1
