"""The ranks that work together: MPI's, or this process alone."""

from __future__ import annotations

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
_PATIENCE = 3.0  # seconds that a failing rank waits for the others to fail too
_give_way = getattr(os, "sched_yield", partial(time.sleep, 0))  # Windows has only the second


class Communicator:
    """An mpi4py communicator, or None for this process alone, on which no rank is left waiting for a failed one."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self._failures = comm.Dup() if self.size > 1 else None

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every rank's result of `work`. An error on any rank is raised on all."""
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
        outcomes[self.rank] = outcome  # the original has the traceback
        if failures := [other for other in outcomes if isinstance(other, BaseException)]:
            raise failures[0]
        return outcomes

    def on_each(self, work: Callable[[], T]) -> T:
        """Return this rank's own result of `work`, without sending it. An error on any rank is raised on all."""
        results: list[T] = []
        self.gather(lambda: results.append(work()))
        return results[0]

    def deal(self, work: Callable[[], list[T]]) -> list[T]:
        """`work` gives an item for each rank. Returns those for this one, from every rank."""
        items = self.on_each(work)
        return items if self.size == 1 else self.comm.alltoall(items)

    def free(self) -> None:
        if self._failures is not None:
            self._failures.Free()

    def alone(self) -> Any:
        """A communicator on which this rank solves by itself."""
        return None if self.size == 1 else sys.modules["mpi4py.MPI"].COMM_SELF

    def on_first(self, work: Callable[[], T]) -> T:
        """The result of `work`, done by rank 0 alone."""
        return self.gather(lambda: work() if self.rank == 0 else None)[0]  # type: ignore[return-value]

    @contextmanager
    def together(self, describe: Callable[[BaseException], tuple[str, int]]) -> Iterator[None]:
        """Let an error through if all ranks have one. Otherwise the others would wait for ever, so end them."""
        try:
            yield
        except BaseException as error:
            if self._failures is not None:
                everyone = self._failures.Ibarrier()
                deadline = time.monotonic() + _PATIENCE + self.rank / self.size  # staggered, so one speaks
                while not everyone.Test():
                    if time.monotonic() > deadline:
                        message, status = describe(error)
                        print(f"error on rank {self.rank}: {message}", file=sys.__stderr__, flush=True)
                        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # MPI would add a message of its own
                        time.sleep(0.05)
                        self.comm.Abort(status)
                    time.sleep(0.005)
            raise


@cache
def launched_ranks() -> Communicator:
    """All the ranks that mpiexec or srun started, or else this process."""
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
    """The ranks of an mpi4py communicator; with None, all that were launched."""
    if comm is None:
        yield launched_ranks()
        return
    ranks = Communicator(comm)
    yield ranks
    ranks.free()
