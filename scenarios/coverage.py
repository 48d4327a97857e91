"""Coverage: a few unlikely outcomes, which make a rule on every outcome hold with a stated probability.

Without them, such a rule hangs on the worst sampled outcome, and so on the seed. The added outcomes form a *shell*
around the mean. In the direction in which any mix loses, some outcome of the shell lies about as far out as the stated
quantile of that loss. A *score* is an outcome in coordinates in which the distribution has mean 0 and covariance I.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from numbers import Real
from statistics import NormalDist

import numpy as np

from .draws import matching_chances
from .errors import InputError, warn
from .estimates import matrix_power
from .lattice import Lattice
from .tree import Outcomes, Tree

_LEAST, _MOST = 0.8, 0.999  # a higher coverage would need more draws to find its quantiles
_DRAWS, _MOST_NUMBERS = 100_000, 20_000_000  # from the distribution; draws × columns
_DIRECTIONS, _EVEN_DIRECTIONS = 4000, 40_000  # of loss, among which the shell's are chosen
_FEW_COLUMNS = 4  # with more, no small shell surrounds the mean, and it covers only long positions
# A shell grows until each direction has this cosine with one of its outcomes, or until it has so many outcomes.
_NEAR_IF_LONG, _NEAR_IF_SHORT, _LARGEST_SHELL = 0.95, 0.8, 80
_MOST_BREAKS = 1.3  # between the shell's outcomes, a rule may break so many times as often as is stated
_MOST_WIDENING = 1.15  # to that end, the shell is moved outward by at most this factor
_SHELL_MASS = 0.1  # the shell's least probability, as a share of 1 − coverage
_LLOYD_ROUNDS, _LLOYD_DRAWS = 15, 30_000
_WELL_INSIDE = 0.96  # sampled outcomes are pulled in to this share of the way to the shell's hull
_FEWEST_TO_MOVE = 4  # sampled outcomes for each column; fewer are left where they are
_WORST_RETURN = -0.99


def checked_coverage(coverage: float) -> float:
    if not (isinstance(coverage, Real) and _LEAST <= coverage <= _MOST):
        raise InputError(f"coverage: it is {coverage!s:.40}; give a probability from {_LEAST} to {_MOST}, such as 0.99")
    return float(coverage)


class Shell:
    """The outcomes that give one period's distribution a coverage. They do not depend on the scenarios' seed.

    Attributes:
        outcomes: (outcomes, columns) the added returns.
        mass: Their total probability.
    """

    def __init__(
        self, draw: Callable[[int, np.random.Generator], np.ndarray], columns: int, assets: int, coverage: float
    ) -> None:
        """`draw` returns so many independent draws, (count, columns), in which the first columns are the `assets`."""
        random, self._coverage, self._assets = np.random.default_rng(0), checked_coverage(coverage), assets
        draws = draw(min(_DRAWS, _MOST_NUMBERS // columns), random)
        self._mean, spread = draws.mean(axis=0), draws.std(axis=0)
        varies = spread > 1e-9 * np.maximum(np.abs(self._mean), 1)
        standardised = varies * (draws - self._mean) / np.where(varies, spread, 1)
        correlation = standardised.T @ standardised / len(draws)
        root, whiten = matrix_power(correlation, 0.5), matrix_power(correlation, -0.5)
        self._to_scores = whiten / np.where(varies, spread, np.inf)[:, None]
        self._to_returns, self._scores = root * spread, (draws - self._mean) @ self._to_scores

        self._dimensions = int(np.linalg.matrix_rank(correlation, 1e-9))
        # Few exposures are nearly hedged, but their directions vary most. So directions are also drawn evenly.
        exposures = random.standard_normal((_EVEN_DIRECTIONS * (self._dimensions <= _FEW_COLUMNS), columns)) @ whiten
        is_long = (exposures[:, :assets] >= 0).all(axis=1)
        long = np.vstack([_long_exposures(random, columns, assets), exposures[is_long]])
        chosen, cosine = _spread_out(np.zeros((0, columns)), long @ -root, _NEAR_IF_LONG)
        chosen = _spread_out(chosen, exposures[:_DIRECTIONS] @ -root, _NEAR_IF_SHORT)[0]
        quantile, least = (NormalDist().inv_cdf(1 - times * (1 - coverage)) for times in (1, _MOST_BREAKS))
        widening = float(np.clip(least / (quantile * cosine), 1, _MOST_WIDENING))
        self._inside = widening * cosine  # the shell's hull holds about this share of the quantile in every direction
        if self._inside * quantile < NormalDist().inv_cdf(1 - 2 * (1 - coverage)):
            warn(
                f"with {columns} assets and series, {len(chosen)} more outcomes cannot give every mix a coverage of "
                f"{coverage:g}; the result says how often today's trades break each rule"
            )
        self._shell = widening * self._quantiles(chosen)[:, None] * chosen
        self.outcomes, self.mass = self._as_returns(self._shell), _SHELL_MASS * (1 - coverage) * bool(len(chosen))

    def added_to(self, sampled: np.ndarray) -> Outcomes:
        """Add the shell to equally likely outcomes, (outcomes, columns), and keep their means and covariances.

        With few columns, the sampled outcomes are also spread evenly and pulled inside the shell, so that no rule hangs
        on the seed.
        """
        if not self.mass:  # nothing is random
            return Outcomes(np.full(len(sampled), 1 / len(sampled)), sampled)
        scores, shell, mass = (sampled - self._mean) @ self._to_scores, self._shell, self.mass
        unexplained = sampled - self._mean - scores @ self._to_returns
        mean, covariance = scores.mean(axis=0), np.atleast_2d(np.cov(scores.T, ddof=0))
        if self._dimensions <= _FEW_COLUMNS and len(scores) >= _FEWEST_TO_MOVE * self._dimensions:
            evened, weights = self._evened_out(scores)
            reach = _WELL_INSIDE * self._inside * self._quantiles(_unit(evened))
            if weights @ reach**2 > self._dimensions:  # or else the shell is too small to hold the variance
                evened /= np.maximum(np.linalg.norm(evened, axis=1) / np.maximum(reach, 1e-9), 1)[:, None]
                prior = np.append(weights, np.full(len(shell), mass / len(shell)))
                chances = matching_chances(np.vstack([evened, shell]) - mean, covariance, prior)
                return Outcomes(chances, np.vstack([self._as_returns(evened), self.outcomes]))

        wanted = (mean - mass * shell.mean(axis=0)) / (1 - mass)
        second_moment = (scores.T @ scores / len(scores) - mass * shell.T @ shell / len(shell)) / (1 - mass)
        root = matrix_power(second_moment - np.outer(wanted, wanted), 0.5)
        matched = self._as_returns(wanted + (scores - mean) @ matrix_power(covariance, -0.5) @ root) + unexplained
        probability = np.repeat([(1 - mass) / len(scores), mass / len(shell)], [len(scores), len(shell)])
        return Outcomes(probability, np.vstack([matched, self.outcomes]))

    def _evened_out(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Move each score to the mean of the draws that are nearest to it, again and again, which is Lloyd's method.

        Return the scores, and the share of the draws that each stands for. Little of the seed's luck is then left.
        """
        draws = self._scores[:_LLOYD_DRAWS]
        for _ in range(_LLOYD_ROUNDS):
            cell = ((scores**2).sum(axis=1) - 2 * draws @ scores.T).argmin(axis=1)
            counts = np.bincount(cell, minlength=len(scores)) + 1  # each score counts as a draw, so that none is lost
            scores = (scores + np.column_stack([np.bincount(cell, x, len(scores)) for x in draws.T])) / counts[:, None]
        weights = counts / counts.sum()
        return scores @ matrix_power(scores.T @ (weights[:, None] * scores), -0.5), weights  # means lose some variance

    def _quantiles(self, directions: np.ndarray) -> np.ndarray:
        """Return how far out the stated quantile lies in each of some directions, (directions, columns)."""
        return np.array([np.quantile(self._scores @ direction, self._coverage) for direction in directions])

    def _as_returns(self, scores: np.ndarray) -> np.ndarray:
        returns = self._mean + scores @ self._to_returns
        returns[:, : self._assets] = np.maximum(returns[:, : self._assets], _WORST_RETURN)
        return returns


def _long_exposures(random: np.random.Generator, columns: int, assets: int) -> np.ndarray:
    """Return many exposures, (exposures, columns), in standard deviations of each column.

    They are long in the assets. Half of them are also long or short in the series, as a liability is.
    """
    concentration = np.exp(random.uniform(np.log(0.1), np.log(3), (_DIRECTIONS, 1)))
    mixes = random.gamma(concentration, size=(_DIRECTIONS, assets)) + 1e-12
    mixes = np.vstack([np.ones(assets), np.eye(assets), mixes / mixes.sum(axis=1, keepdims=True)])
    of_series = random.standard_normal((len(mixes), columns - assets)) * random.integers(2, size=(len(mixes), 1))
    return np.hstack([mixes, of_series])


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to a length of 1. A row with no length becomes 0."""
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(length > 1e-9, length, np.inf)


def _spread_out(chosen: np.ndarray, directions: np.ndarray, near: float) -> tuple[np.ndarray, float]:
    """Add to the `chosen` directions until each of some others has a cosine `near` with one. Also return the least.

    Each step takes the direction that is served worst, and the mean of the others that still need serving near it.
    """
    directions = _unit(directions)[_unit(directions).any(axis=1)]
    nearest = (directions @ chosen.T).max(axis=1, initial=-1)
    while len(chosen) < _LARGEST_SHELL and nearest.min(initial=1) < near:
        centre = worst = directions[nearest.argmin()]
        lacking = directions[nearest < near]
        for _ in range(5):  # move toward the directions that lack an outcome, as long as the worst one is still served
            moved = _unit(lacking[lacking @ centre >= near].mean(axis=0, keepdims=True))[0]
            centre = moved if moved @ worst >= near else centre
        chosen, nearest = np.vstack([chosen, centre]), np.maximum(nearest, directions @ centre)
    return chosen, max(float(nearest.min(initial=1)), 0.1)


def covered_tree(draw_tree: Callable[[list[int]], Tree], branching: Sequence[int], shell: Shell | None) -> Tree:
    """Draw a tree whose root has a shell among its branches. Shells at later nodes would make the tree too large."""
    if shell is None:
        return draw_tree(list(branching))
    first = shell.added_to(draw_tree(list(branching[:1])).returns[1:])
    tree = draw_tree([len(first.probability), *branching[1:]])
    probability, returns = tree.probability.copy(), tree.returns.copy()
    probability[tree.level(1)], returns[tree.level(1)] = first
    return replace(tree, probability=probability, returns=returns)


def covered_lattice(lattice: Lattice, shell_of: Callable[[int], Shell | None]) -> Lattice:
    """Add each period's shell to a lattice without Markov states. Periods that are alike share the work."""
    known: dict[tuple[Shell, bytes], Outcomes] = {}
    by_period = list(map(Outcomes, lattice.probabilities, lattice.returns))
    for period, sampled in enumerate(lattice.returns):
        if shell := shell_of(period):
            if (key := (shell, sampled.tobytes())) not in known:
                known[key] = shell.added_to(sampled)
            by_period[period] = known[key]
    probabilities, returns = zip(*by_period, strict=True)
    return replace(lattice, probabilities=probabilities, returns=returns)
