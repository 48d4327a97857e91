"""The utility terms of a stack, by tangents that follow the solution."""

import math

import numpy as np
import scipy.sparse as sparse

from ...models.utility import Hyperbolic, Pieces
from .batch import Stack
from .compiled import STEEPEST
from .program import Solution
from .segments import Segments, selection

# Of one tangent's offset to the next. Above 3, a solution can overshoot by more than it was off.
_SPACING = 2.5
_INTEGER_SPACING = 1.5  # integer solutions jump, so tangents must be close everywhere


class Tangents:
    """A term for the wealth at the end of each link, then one for each column that holds a certainty equivalent.

    Values are gains over `ref`, a block's reference wealth. It follows the block's own certainty equivalent
    unless it is fixed, which keeps slopes near 1 at any wealth and any risk aversion.
    """

    def __init__(self, stack: Stack, certain: np.ndarray) -> None:
        model, links = stack.model, stack.links
        self._stack, self._utility = stack, model.utility
        nearest, farthest = model.utility._span(model.precision / (2 * model.periods))
        self._count = 1 + round(math.log(farthest / nearest, _INTEGER_SPACING if model.integer else _SPACING))
        counted, ahead = np.flatnonzero(model.counted[stack.date]), stack.frontier[: len(certain)]
        self._first_certain = len(counted)
        self.block = links.block[np.r_[counted, ahead]]
        self.weight = np.r_[links.weight[counted], links.weight[ahead] * model.terms[stack.date[ahead]]]
        self.centre, self.ref = np.ones(len(self.block)), np.ones(stack.blocks)
        self._tolerance = 0.0
        self.fixed_ref: float | None = 1.0 if model.plain else None

        wealth, constant = _utility_argument(stack, counted)
        matrix = sparse.vstack([wealth, selection(certain[:, None], wealth.shape[1])], format="csr")
        pieces = self._utility._pieces(np.ones(1), np.ones(1), self._steps(model.precision))
        self.segments = Segments(stack.program, matrix, np.r_[constant, np.zeros(len(ahead))], pieces.slopes.shape[1])

    def _steps(self, tolerance: float) -> np.ndarray:
        nearest, farthest = self._utility._span(tolerance)
        outward = nearest * (farthest / nearest) ** np.linspace(0, 1, self._count)
        return np.concatenate([-outward[::-1], [0], outward])

    def arguments(self, x: np.ndarray, certain: np.ndarray) -> np.ndarray:
        """What utility is taken of at x, with these certainty equivalents in place of the columns' own."""
        arguments = self.segments.arguments(x)
        arguments[self._first_certain :] = certain[: len(arguments) - self._first_certain]
        return arguments

    def follow(self, arguments: np.ndarray, tolerance: float, blocks: np.ndarray | None, share: float) -> None:
        """Move the centres of some blocks a share of the way to these arguments; with None, all that are off."""
        utility = self._utility
        steps = self._steps(tolerance)
        if blocks is None:
            near = steps[self._count + 1] / 2
            moving = (arguments < utility._offset(self.centre, -near)) | (
                arguments > utility._offset(self.centre, near)
            )
        else:
            moving = blocks[self.block]
        # Tangents overrate a fall, so a solution may plunge. Following it only part of the way damps that.
        lowest = np.maximum(utility._offset(self.centre, -7 if blocks is None else steps[0]), utility.floor + 1e-9)
        centre = np.where(moving, self.centre + share * (np.maximum(arguments, lowest) - self.centre), self.centre)
        self.ref = self._sure(centre) if self.fixed_ref is None else np.full_like(self.ref, self.fixed_ref)
        ref = self.ref[self.block]
        centre = np.where(utility._marginal(centre, ref) < STEEPEST, centre, self.centre)
        self.centre = np.where(utility._marginal(centre, ref) < STEEPEST, centre, ref)
        self._tolerance = tolerance
        edges, slopes = utility._pieces(self.centre, ref, steps)
        self.segments.shape(self.centre, Pieces(edges, self.weight[:, None] * slopes))

    def _total(self, values: np.ndarray) -> np.ndarray:
        return self._stack.by_block(self.block, self.weight * values)

    def _sure(self, wealth: np.ndarray) -> np.ndarray:
        """Each block's certainty equivalent, reckoned from its poorest term so that nothing overflows."""
        ref = np.full(len(self.ref), np.inf)
        np.minimum.at(ref, self.block, wealth)
        gain = self._total(self._utility._gain(wealth, ref[self.block]))
        return self._utility._sure(gain / self._stack.by_block(self.block, self.weight), ref)

    def exact(self, arguments: np.ndarray) -> np.ndarray:
        return self._total(self._utility._gain(arguments, self.ref[self.block]))

    def value(self, x: np.ndarray) -> np.ndarray:
        """Each block's gain as the LP sees it."""
        return self.exact(self.centre) + self._stack.by_block(self.block, self.segments.rise(x))

    def allowance(self) -> np.ndarray:
        """The error of each block when every argument is next to its centre."""
        unit = self._utility._offset(self.centre, 0.01) - self.centre
        return 100 * self._tolerance * self._total(unit * self._utility._marginal(self.centre, self.ref[self.block]))

    def certainty_cut(self, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        """A bound on each block's certainty equivalent, and the factor that turns slopes of gain into its slopes.

        The LP's prices μ are the gradient of the certainty equivalent M at some point y. M is concave, so
        M ≤ M(y) + ∇M·(arguments − y), and the LP's solution maximises the right side.
        """
        utility = self._utility
        assert isinstance(utility, Hyperbolic)
        prices = np.maximum(self.segments.prices(solution), np.maximum(self.segments.slopes[:, -1], 1e-200))
        point = utility._wealth_at(prices / self.weight, self.ref[self.block])
        sure = self._sure(point)
        factor = 1 / (self._stack.by_block(self.block, self.weight) * utility._marginal(sure, self.ref))
        excess = self._stack.by_block(self.block, prices * (self.segments.arguments(solution.x) - point))
        return sure + factor * excess, factor


def _utility_argument(stack: Stack, links: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
    """Wealth, or linearised growth, at the end of each link, as matrix @ x + constant."""
    model, worth = stack.model, stack.model.dynamics.worth
    columns, growth, flow = stack.arrival(links)
    if model.problem.of != "growth":
        return selection(columns, stack.program.width, growth * worth), flow @ worth
    ratio, scale = model.growth_step(stack.links.node[links])
    earlier, earlier_growth, earlier_flow = stack.before(stack.source[links])
    coefficients = np.hstack([growth * worth, -ratio[:, None] * earlier_growth * worth]) * scale[:, None]
    constant = ratio + (flow @ worth - ratio * (earlier_flow @ worth)) * scale
    return selection(np.hstack([columns, earlier]), stack.program.width, coefficients), constant
