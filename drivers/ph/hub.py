"""Running a hub with our extension and any of the user's, as `solve` does."""

import contextlib
from collections.abc import Sequence
from typing import NoReturn

from ...scenarios import InputError
from ..convergence.run import Stop
from ..lp.program import release_threads
from ..runtime.options import pyomo_solver
from .extension import AdpExtension
from .hedging import Hedging
from .sppy import ALONE, CompiledHub, Extension, Hub, SpareRank, quiet


def line_up(users: Sequence[type], ours: type[AdpExtension]) -> list[type]:
    """Order the extensions with ours last, where it sees what the others have set. A subclass of ours replaces it."""
    if not isinstance(users, Sequence) or not all(isinstance(e, type) and issubclass(e, Extension) for e in users):
        raise InputError("extensions must be a list of subclasses of mpi-sppy's Extension, such as [MyExtension]")
    subclasses = {kind for kind in users if issubclass(kind, AdpExtension) and kind is not AdpExtension}
    if len(subclasses) > 1:
        raise InputError("only one subclass of AdpExtension can run; merge them, or derive the others from Extension")
    if subclasses and ours is not AdpExtension:
        raise InputError("the paper's algorithm has its own AdpExtension; derive yours from mpi-sppy's Extension")
    others = [kind for kind in dict.fromkeys(users) if not issubclass(kind, AdpExtension)]
    extensions = [*others, next(iter(subclasses), ours)]
    if len({kind.__name__ for kind in extensions}) < len(extensions):
        raise InputError("two extensions have the same name, and mpi-sppy would run only one; rename one")
    return extensions


def hedge(hedging: Hedging, extensions: Sequence[type]) -> NoReturn:
    """Run the hub, and end by raising Stop.

    Ranks that get no scenario stay out of the hub, but help with the passes.
    """
    ranks, solver = hedging.passes.run.ranks, pyomo_solver(hedging.options)
    in_hub, comm = ranks.rank < hedging.bundles.count, ALONE
    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(quiet())
        cleanup.callback(release_threads)
        if ranks.size > 1:
            comm = ranks.comm.Split(int(in_hub), ranks.rank)
            cleanup.callback(comm.Free)
        names = [hedging.bundles.names[scenario] for scenario in hedging.bundles.of_rank(ranks.rank)]
        models = ranks.on_each(lambda: {name: hedging.create(name) for name in names})  # a signal can end this step
        if in_hub:
            kind = Hub if solver else CompiledHub
            hub = kind(hedging.bundles, models.pop, solver or "highs", comm, extensions)
            cleanup.callback(hub.free)
            hub.ph_main()
        else:
            _keep_in_step(extensions[-1](SpareRank(hedging)), hedging)
    if hedging.status is None:  # another extension ended the hub, and spare ranks are still waiting for it
        ranks.gather(_stop_short)
    raise Stop(hedging.status or "limit")


def _keep_in_step(extension: AdpExtension, hedging: Hedging) -> None:
    """Call the extension's hooks as a hub would, on a rank that has no hub."""
    extension.pre_iter0()
    while not hedging.status:
        extension.pre_solve_loop()
        extension.post_solve_loop()
        extension.miditer()


def _stop_short() -> NoReturn:
    raise Stop("limit")
