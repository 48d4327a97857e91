"""What a caller may give a solve, beside its problem and options."""

import os
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...models.measures import CertaintyEquivalent, Measure
from ..adp.experience import Experience
from ..convergence.clock import Progress


class Oversight(NamedTuple):
    """The public `solve` describes the first four."""

    progress: Callable[[Progress], None] | None = None
    checkpoint: str | os.PathLike[str] | None = None
    resume: bool = False
    extensions: Sequence[type] = ()
    watch: Callable[[np.ndarray], None] = lambda wealth: None  # given wealth by node at each of the paper's iterations
    with_outlook: bool = False  # whether it is sure to be wanted, so that all ranks may share the work
    experience: Experience | None = None  # from solves of like problems, to which this one adds
    measure: type[Measure] = CertaintyEquivalent  # of the values and bounds
