"""Writing the extensive form as an LP or MPS file."""

import os
import re
import unicodedata
from functools import partial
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

# Utility is replaced by tangents, which lie at these relative distances on each side of the optimal amounts.
_TANGENT_OFFSETS = 0.001 * 1.8 ** np.arange(12)
_COMMENT_MARKS = {".lp": "\\", ".mps": "*"}  # what starts a comment, in each of the formats


def export(problem: Problem, path: str | os.PathLike[str]) -> tuple[float, float]:
    """Write the extensive form for another solver. Amounts in the file are multiples of initial wealth.

    The file is a linear program, in which tangents stand for the utility. The problem is solved first and the tangents
    are placed around its solution, so that a few of them make the file's optimum the true one.

    Args:
        problem: A problem on a tree, or on a lattice that is small enough to be expanded to one.
        path: The file to write. Its ending, .lp or .mps, chooses the format. An MPS file minimises.

    Returns:
        An offset and a factor, which the file's first lines state too. The problem's objective is
        offset + factor × the file's objective.
    """
    check_arguments(problem, Options())
    path = Path(path)
    if path.suffix not in _COMMENT_MARKS:
        raise InputError(f"{path}: the format is taken from the ending; use .lp or .mps")
    # MPS has no standard way to say "maximise": CBC ignores the usual extension, and GLPK cannot read it.
    minimises = path.suffix == ".mps"
    model = linear_model(problem)
    tangents = FixedTangents(model, states_at_the_optimum(model), _TANGENT_OFFSETS, clearance=1e-3)
    offset, factor = tangents.offset, -tangents.factor if minimises else tangents.factor

    def write(draft: Path) -> None:
        lp = tangents.model(dict(enumerate(model.tree.reach.tolist())))
        options: dict[str, Any] = {"labeler": partial(_unique_label, taken=set())}
        if minimises:
            lp.objective.expr, lp.objective.sense = -lp.objective.expr, pyo.minimize
            options["skip_objective_sense"] = True
        lp.write(str(draft), io_options=options)
        notes = (f"Amounts are multiples of initial wealth, {problem.wealth:.2f}.", how_to_recover(offset, factor))
        header = "".join(f"{_COMMENT_MARKS[path.suffix]} {note}\n" for note in notes)
        draft.write_bytes(header.encode() + draft.read_bytes())

    launched_ranks().on_first(lambda: write_together({path: write}))
    return offset, factor


def how_to_recover(offset: float, factor: float) -> str:
    """Return the formula that turns an exported model's objective into the problem's own."""
    return f"hedgetree's objective = {offset:.17g} + {factor:g} * this model's objective"


def _unique_label(component: Any, taken: set[str]) -> str:
    """Return a name for a Pyomo variable or constraint, such as holding(root,AAPL), and add it to those `taken`.

    The brackets hold the indices of the enclosing blocks, outermost first, and then the component's own.
    """
    index, block = component.index(), component.parent_block()
    indices = [] if index is None else list(index) if isinstance(index, tuple) else [index]
    while block is not None and block.parent_block() is not None:
        if block.index() is not None:
            indices.insert(0, block.index())
        block = block.parent_block()
    name, *words = (_safe_word(str(word)) for word in (component.parent_component().local_name, *indices))
    stem = (name if name[0].isalpha() else f"x{name}") + (f"({','.join(words)})" if words else "")
    label, copies = stem, 1
    while label in taken:
        copies += 1
        label = f"{stem}_{copies}"
    taken.add(label)
    return label


def _safe_word(word: str) -> str:
    """Return a word of at most 60 characters, with none that an LP or MPS reader could misread."""
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", word) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9_.]", "_", unaccented)[:60]
