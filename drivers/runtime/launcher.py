"""What mpiexec or srun tells a process through its environment. That is known even when MPI fails to load.

A shell inside a Slurm step hands the step's variables on to every command, though none of those is a rank.
"""

import os

_SIZES = ("OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched_size() -> int:
    return _first_of(_SIZES, 1)


def may_have_peers() -> bool:
    """PMIx does not say how many."""
    return launched_size() > 1 or "PMIX_RANK" in os.environ


def is_further_rank() -> bool:
    """Whether it is sure that a launcher started this very command on a rank 0 too, which can speak for all."""
    return _is_surely_launched() and _first_of(_RANKS, 0) > 0


def leave_interactive_step() -> None:
    """In the shell of `srun --pty` or `salloc`, forget its step, or MPI would wait for ranks that never come."""
    if "SLURM_PTY_PORT" in os.environ and not _is_surely_launched() and _has_terminal():
        for name in [name for name in os.environ if name.startswith(("PMI_", "PMIX_", "SLURM_"))]:
            del os.environ[name]


def _is_surely_launched() -> bool:
    by_mpiexec = any(name in os.environ for name in ("MPI_LOCALNRANKS", *_SIZES[:2]))
    in_slurm = any(name.startswith("SLURM_") for name in os.environ)
    return by_mpiexec or not in_slurm or os.environ.get("SLURM_TASK_PID") == str(os.getpid())


def _has_terminal() -> bool:
    """The tasks of a further srun from that shell inherit its variables, but have no terminal."""
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _first_of(names: tuple[str, ...], default: int) -> int:
    return next((int(os.environ[name]) for name in names if name in os.environ), default)
