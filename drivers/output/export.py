"""The extensive form as an LP or MPS file."""

import dataclasses
import os
import re
import unicodedata
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from ...models import Problem
from ...scenarios import InputError
from ..pyomo_solvers.fixed_tangents import FixedTangents
from ..runtime.options import Options
from ..runtime.ranks import launched_ranks
from ..runtime.storage import write_together
from ..solving.job import check_arguments, states_at_the_optimum
from ..solving.methods import linear_model

_OUTWARD = 0.001 * 1.8 ** np.arange(12)


@dataclasses.dataclass(frozen=True)
class _Format:
    comment: str  # what starts a line of comment
    sense: int  # of the file's objective: 1 to maximise, −1 to minimise
    options: dict[str, bool]  # of Pyomo's writer


# MPS has no standard way to say "maximise": CBC ignores the usual extension, and GLPK cannot read it.
_FORMATS = {".lp": _Format("\\", 1, {}), ".mps": _Format("*", -1, {"skip_objective_sense": True})}


def export(problem: Problem, path: str | os.PathLike[str]) -> tuple[float, float]:
    """Write the extensive form for another solver. Amounts in the file are multiples of initial wealth.

    The problem is solved first, so that a few tangents around the solution make the file's optimum the true one.

    Args:
        problem: A problem on a tree, or on a lattice that is small enough to be expanded to one.
        path: The file. Its ending, .lp or .mps, chooses the format. An MPS file minimises.

    Returns:
        An offset and a factor, which the file's first lines state too. The problem's objective is
        offset + factor × the file's objective.
    """
    check_arguments(problem, Options())
    path = Path(path)
    if path.suffix not in _FORMATS:
        raise InputError(f"{path}: the format is taken from the ending; use .lp or .mps")
    model, kind = linear_model(problem), _FORMATS[path.suffix]
    tangents = FixedTangents(model, states_at_the_optimum(model), _OUTWARD, clearance=1e-3)
    offset, factor = tangents.offset, kind.sense * tangents.factor

    def write(draft: Path) -> None:
        whole = tangents.model(dict(enumerate(model.tree.reach.tolist())))
        if kind.sense < 0:
            whole.objective.expr, whole.objective.sense = -whole.objective.expr, pyo.minimize
        whole.write(str(draft), io_options={"labeler": _Labeler(), **kind.options})
        notes = (f"Amounts are multiples of initial wealth, {problem.wealth:.2f}.", how_to_recover(offset, factor))
        draft.write_bytes("".join(f"{kind.comment} {note}\n" for note in notes).encode() + draft.read_bytes())

    launched_ranks().on_first(lambda: write_together({path: write}))
    return offset, factor


def how_to_recover(offset: float, factor: float) -> str:
    return f"hedgetree's objective = {offset:.17g} + {factor:g} * this model's objective"


@dataclasses.dataclass
class _Labeler:
    """Names such as holding(root,AAPL), unique, and with nothing in them that a file format could misread."""

    taken: set[str] = dataclasses.field(default_factory=set)

    def __call__(self, component: Any) -> str:
        index, block = component.index(), component.parent_block()
        places = [] if index is None else list(index) if isinstance(index, tuple) else [index]
        names = [component.parent_component().local_name]
        while block is not None and block.parent_block() is not None:
            places = places if block.index() is None else [block.index(), *places]
            block = block.parent_block()
        name, *words = (_plain(str(word)) for word in names + places)
        stem = (name if name[0].isalpha() else f"x{name}") + (f"({','.join(words)})" if words else "")
        label, copies = stem, 1
        while label in self.taken:
            copies += 1
            label = f"{stem}_{copies}"
        self.taken.add(label)
        return label


def _plain(word: str) -> str:
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", word) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9_.]", "_", unaccented)[:60]
