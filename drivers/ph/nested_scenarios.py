"""The hub's scenarios under nested risk.

For a fixed threshold, today's risk measure is an expectation, so today's problem falls apart into scenarios. The hub
hedges the trades alone. The threshold is that of the relaxation's optimum, at which the best trades are the same.
"""

import numpy as np

from ..adp.passes import Passes
from ..lp.batch import Branches
from ..values.cuts import CutFunction
from ..values.nested_lp import NestedSubproblems
from .bundles import Bundles
from .compiled_scenarios import CompiledScenarios
from .penalty import PHTerms


class NestedScenarios(CompiledScenarios):
    """Solves the local scenarios with today's threshold fixed. The threshold moves whenever the bound does."""

    def __init__(self, passes: Passes, bundles: Bundles) -> None:
        super().__init__(passes, bundles)
        assert isinstance(self._function, CutFunction)
        self._today = NestedSubproblems(self._function, Branches.down_to(self._run.model.tree, 1))
        self._threshold: float | None = None
        self._found_for: tuple[float, float | None] | None = None  # the bound and the reference of that threshold

    def _solve(self, terms: PHTerms) -> np.ndarray:
        bounds, reference = self._run.bounds, terms.shared_reference
        if self._found_for != (bounds.latest, reference):
            self._found_for, self._today.reference, self._threshold = (bounds.latest, reference), reference, None
            if reference is not None:  # in the very first solve, each scenario is on its own
                solved = self._today.solve(self._run.model.dynamics.initial, bounds.first_stage_tolerance)
                self._threshold = float(self._today.first_thresholds(solved)[0])
        for lp, _ in self._batches:
            assert isinstance(lp, NestedSubproblems)
            lp.fix_first_thresholds(self._threshold)
        return super()._solve(terms)
