"""The extensive form as an LP or MPS file."""

import dataclasses
import re
import unicodedata
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...models import Problem
from ...scenarios import InputError, InputWarning
from ..lp.compiled import Compiled
from ..lp.plan import hold
from ..pyomo_solvers.fixed_tangents import Guess, with_fixed_tangents
from ..runtime.errors import Infeasible
from ..runtime.options import Options
from ..runtime.ranks import launched_ranks
from ..runtime.storage import write_together
from ..solving.job import find_answer
from ..solving.methods import linear_model

_OUTWARD = 0.001 * 1.8 ** np.arange(12)


def export(problem: Problem, path: Path) -> None:
    """The problem is solved first, so that a few tangents around the solution make the file's optimum the true one."""
    if path.suffix not in (".lp", ".mps"):
        raise InputError(f"{path}: the format is taken from the ending; use .lp or .mps")
    model = linear_model(problem)
    after, options = hold(model), Options(method="ef") if model.integer else Options(method="adp", gap_bp=0.1)
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            result = find_answer(model.problem, options)
        assert result.plan is not None
        after[:, : result.plan.shape[1]] = result.plan / problem.wealth
    except Infeasible:
        pass  # such a file is worth having, to look for the cause in another solver
    launched_ranks().on_first(lambda: _write(model, after, path))


def _write(model: Compiled, after: np.ndarray, path: Path) -> None:
    guess = Guess.near(model, after, clearance=1e-3)
    pyomo_model = with_fixed_tangents(model, dict(enumerate(model.tree.reach.tolist())), guess, _OUTWARD)
    options = {"labeler": _Labeler()}
    write_together({path: lambda draft: pyomo_model.write(str(draft), io_options=options)})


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
