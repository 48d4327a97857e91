"""Reading what a launcher, mpiexec or srun, tells a process through environment variables.

The variables can be read before MPI is loaded, and even if it fails to load. But they can mislead: a shell inside a
Slurm step hands the step's variables on to every command that it runs, although none of those commands is a rank.
"""

import os

# Each MPI library or scheduler has its own variables for the number of ranks, and for the rank of this process.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_SET_ONLY_BY_MPIEXEC = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE")


def launched_size() -> int:
    """Return the number of ranks that the launcher says it has started, or 1 if no launcher says."""
    return _first_of(_SIZES, 1)


def may_have_peers() -> bool:
    """Return whether other ranks may have been started. PMIx gives each process a rank, but not the number of ranks."""
    return launched_size() > 1 or "PMIX_RANK" in os.environ


def is_further_rank() -> bool:
    """Return whether this process is surely not rank 0, so that it can leave all printing to a rank 0 that exists."""
    return _is_surely_launched() and _first_of(_RANKS, 0) > 0


def leave_interactive_step() -> None:
    """Drop Slurm's variables in a shell of `srun --pty` or `salloc`, or MPI would wait for ranks that never come."""
    if "SLURM_PTY_PORT" in os.environ and not _is_surely_launched() and _has_terminal():
        for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_", "SLURM_"))]:
            del os.environ[name]


def _is_surely_launched() -> bool:
    """Return whether the launcher's variables are meant for this process, rather than inherited from a Slurm shell."""
    by_mpiexec = any(name in os.environ for name in _SET_ONLY_BY_MPIEXEC)
    in_slurm = any(name.startswith("SLURM_") for name in os.environ)
    return by_mpiexec or not in_slurm or os.environ.get("SLURM_TASK_PID") == str(os.getpid())


def _has_terminal() -> bool:
    """Return whether there is a terminal. An interactive shell has one, but the tasks of an srun from it have none."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _first_of(names: tuple[str, ...], default: int) -> int:
    """Return the value of the first of these environment variables that is set."""
    return next((int(os.environ[name]) for name in names if name in os.environ), default)
