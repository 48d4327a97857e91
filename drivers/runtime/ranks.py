"""Communication between MPI ranks, such that no rank is left waiting for one that has failed.

A process that was started without MPI is a single rank, so other code need not ask whether MPI is in use.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, TypeVar

from ...scenarios import InputError
from . import launcher
from .signals import Abandoned, alone

T = TypeVar("T")
INSTALL_MPI = "install the extra hedgetree[mpich], or hedgetree[mpi] to use a cluster's own MPI"
_PATIENCE = 3.0  # the seconds that a failing rank waits for the others to fail too
_POLL_INTERVAL = 0.005  # the seconds between its looks at whether they have
_FLUSH_TIME = 0.05  # the seconds that the launcher gets to pass on a message, before the ranks are killed
_give_way = getattr(os, "sched_yield", partial(time.sleep, 0))  # Windows has no sched_yield


class Communicator:
    """A group of ranks that work together. All of them must call `gather`, `on_each`, `on_first` and `deal` in step.

    Args:
        comm: An mpi4py communicator, or None for this process alone.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        # Failing ranks meet on a communicator of their own, since the others may be inside a collective call.
        self._failures = comm.Dup() if self.size > 1 else None

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Call `work` on every rank, and return the results in order of rank. An error on any rank is raised on all."""
        if self.size == 1:
            with alone():
                return [work()]
        try:
            with alone():
                outcome: Any = work()
        except (Exception, Abandoned) as error:
            outcome = error
        arrived = self.comm.Ibarrier()
        while not arrived.Test():  # MPI's own waiting starves any rank that shares a core with this one
            _give_way()
        outcomes = self.comm.allgather(outcome)
        outcomes[self.rank] = outcome  # a pickled error has lost its traceback, but the original has it
        if failures := [other for other in outcomes if isinstance(other, BaseException)]:
            raise failures[0]
        return outcomes

    def on_each(self, work: Callable[[], T]) -> T:
        """Call `work` on every rank, and return only this rank's result. An error on any rank is raised on all."""
        results: list[T] = []
        self.gather(lambda: results.append(work()))
        return results[0]

    def deal(self, work: Callable[[], list[T]]) -> list[T]:
        """Exchange items between all ranks. `work` makes an item for each rank, and this rank gets one from each."""
        items = self.on_each(work)
        return items if self.size == 1 else self.comm.alltoall(items)

    def free(self) -> None:
        """Release the communicator that was made for failures, since MPI allows only a limited number."""
        if self._failures is not None:
            self._failures.Free()

    def alone(self) -> Any:
        """Return the `comm` with which this rank can solve a problem by itself."""
        return None if self.size == 1 else sys.modules["mpi4py.MPI"].COMM_SELF

    def on_first(self, work: Callable[[], T]) -> T:
        """Call `work` on rank 0 only, and return its result, or raise its error, on every rank."""
        return self.gather(lambda: work() if self.rank == 0 else None)[0]  # type: ignore[return-value]

    @contextmanager
    def together(self, describe: Callable[[BaseException], tuple[str, int]]) -> Iterator[None]:
        """Guard a block that all ranks run. An error is raised as usual if every rank has one within a few seconds.

        Otherwise the other ranks would wait for ever, so this rank prints its error and aborts them all. `describe`
        returns the message and the exit status for an error.
        """
        try:
            yield
        except BaseException as error:
            if self._failures is not None:
                all_have_failed = self._failures.Ibarrier()
                deadline = time.monotonic() + _PATIENCE + self.rank / self.size  # staggered, so only one prints
                while not all_have_failed.Test():
                    if time.monotonic() > deadline:
                        message, status = describe(error)
                        print(f"error on rank {self.rank}: {message}", file=sys.__stderr__, flush=True)
                        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
                        time.sleep(_FLUSH_TIME)
                        self.comm.Abort(status)
                    time.sleep(_POLL_INTERVAL)
            raise


@cache
def launched_ranks() -> Communicator:
    """Return all the ranks that mpiexec or srun started, or else this process alone. The first call is collective."""
    launcher.leave_interactive_step()
    if not launcher.may_have_peers():
        return Communicator()
    size = launcher.launched_size()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if size == 1 and not launcher.is_further_rank():
            return Communicator()
        raise InputError(f"several ranks were started, but MPI cannot be loaded; {INSTALL_MPI}") from error
    if MPI.COMM_WORLD.Get_size() < size:
        raise InputError(
            f"{size} ranks were started, but they cannot see each other; "
            "start them with the mpiexec of the MPI that mpi4py uses, or with srun --mpi=pmi2 or --mpi=pmix"
        )
    return Communicator(MPI.COMM_WORLD)


@contextmanager
def ranks_of(comm: Any) -> Iterator[Communicator]:
    """Yield the ranks of an mpi4py communicator. If `comm` is None, yield all the ranks that were launched."""
    if comm is None:
        yield launched_ranks()
        return
    ranks = Communicator(comm)
    yield ranks
    ranks.free()
