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

from .errors import InputError, warn
from .estimates import matrix_power
from .lattice import Lattice
from .tree import Outcomes, Tree

_LEAST, _MOST = 0.8, 0.999  # a higher coverage would need more draws to find its quantiles
_DRAWS, _MOST_NUMBERS = 100_000, 20_000_000  # from the distribution; draws × columns
_DIRECTIONS = 4000  # of loss, among which the shell's are chosen
_FEW_COLUMNS = 4  # with more, no small shell covers all directions, and it covers those of long positions
_CLOSE_ENOUGH, _LARGEST_SHELL = 0.92, 80  # a shell grows until each direction has this cosine with one of its outcomes
_MOST_BREAKS = 1.1  # between the shell's outcomes, a rule may break so many times as often as is stated
_MOST_WIDENING = 1.15  # to that end, the shell is moved outward by at most this factor
_SHELL_MASS = 0.1  # the shell's probability, as a share of 1 − coverage
_PULLING_ROUNDS = 40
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
        root = matrix_power(correlation, 0.5)
        self._to_scores = matrix_power(correlation, -0.5) / np.where(varies, spread, np.inf)[:, None]
        self._to_returns, self._scores = root * spread, (draws - self._mean) @ self._to_scores

        self._dimensions = int(np.linalg.matrix_rank(correlation, 1e-9))
        directions = _unit(_exposures(random, columns, assets, self._dimensions <= _FEW_COLUMNS) @ -root)
        chosen, cosine = _spread_out(directions[directions.any(axis=1)])
        quantile, least = (NormalDist().inv_cdf(1 - times * (1 - coverage)) for times in (1, _MOST_BREAKS))
        widening = float(np.clip(least / (quantile * cosine), 1, _MOST_WIDENING))
        self._inside = widening * cosine  # the shell's hull holds this share of the quantile in every direction
        if self._inside * quantile < NormalDist().inv_cdf(1 - 2 * (1 - coverage)):
            warn(
                f"with {columns} assets and series, {len(chosen)} more outcomes cannot give every mix a coverage of "
                f"{coverage:g}; the result says how often today's trades break each rule"
            )
        self._shell = widening * self._quantiles(chosen)[:, None] * chosen
        self.outcomes, self.mass = self._as_returns(self._shell), _SHELL_MASS * (1 - coverage) * bool(len(chosen))

    def added_to(self, sampled: np.ndarray) -> Outcomes:
        """Add the shell to equally likely outcomes, (outcomes, columns), and keep their means and covariances.

        Where those moments allow, the sampled outcomes are pulled inside the shell, so that no rule hangs on them.
        """
        if not self.mass:  # nothing is random
            return Outcomes(np.full(len(sampled), 1 / len(sampled)), sampled)
        scores, shell, mass = (sampled - self._mean) @ self._to_scores, self._shell, self.mass
        unexplained = sampled - self._mean - scores @ self._to_returns
        mean = (scores.mean(axis=0) - mass * shell.mean(axis=0)) / (1 - mass)
        second_moment = (scores.T @ scores / len(scores) - mass * shell.T @ shell / len(shell)) / (1 - mass)
        root = matrix_power(second_moment - np.outer(mean, mean), 0.5)

        def matched(scores: np.ndarray) -> np.ndarray:
            centred = scores - scores.mean(axis=0)
            return mean + centred @ matrix_power(centred.T @ centred / len(centred), -0.5) @ root

        scores = matched(scores)
        if self._dimensions <= _FEW_COLUMNS:
            reach = self._inside * self._quantiles(_unit(scores))
            for _ in range(_PULLING_ROUNDS if (reach**2).mean() > self._dimensions else 0):
                scores = matched(
                    scores / np.maximum(np.linalg.norm(scores, axis=1) / np.maximum(reach, 1e-9), 1)[:, None]
                )
        probability = np.repeat([(1 - mass) / len(scores), mass / len(shell)], [len(scores), len(shell)])
        return Outcomes(probability, np.vstack([self._as_returns(scores) + unexplained, self.outcomes]))

    def _quantiles(self, directions: np.ndarray) -> np.ndarray:
        """Return how far out the stated quantile lies in each of some directions, (directions, columns)."""
        return np.array([np.quantile(self._scores @ direction, self._coverage) for direction in directions])

    def _as_returns(self, scores: np.ndarray) -> np.ndarray:
        returns = self._mean + scores @ self._to_returns
        returns[:, : self._assets] = np.maximum(returns[:, : self._assets], _WORST_RETURN)
        return returns


def _exposures(random: np.random.Generator, columns: int, assets: int, of_any_sign: bool) -> np.ndarray:
    """Return many exposures, (exposures, columns), in standard deviations of each column.

    They are long in the assets, and in half of them long or short in the series, as a liability is. If exposures
    `of_any_sign` are wanted, there are as many again that may be short in anything.
    """
    concentration = np.exp(random.uniform(np.log(0.1), np.log(3), (_DIRECTIONS, 1)))
    mixes = random.gamma(concentration, size=(_DIRECTIONS, assets)) + 1e-12
    mixes = np.vstack([np.ones(assets), np.eye(assets), mixes / mixes.sum(axis=1, keepdims=True)])
    of_series = random.standard_normal((len(mixes), columns - assets)) * random.integers(2, size=(len(mixes), 1))
    return np.vstack([np.hstack([mixes, of_series]), random.standard_normal((_DIRECTIONS * of_any_sign, columns))])


def _unit(vectors: np.ndarray) -> np.ndarray:
    """Scale each row to a length of 1. A row with no length becomes 0."""
    length = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(length > 1e-9, length, np.inf)


def _spread_out(directions: np.ndarray) -> tuple[np.ndarray, float]:
    """Choose a few directions such that each other one is near one of them, and return them with the least cosine.

    Each step takes the direction that is served worst, and the mean of the others that still need serving near it.
    """
    chosen, nearest = directions[:0], np.full(len(directions), -1.0)
    while len(chosen) < _LARGEST_SHELL and nearest.min(initial=1) < _CLOSE_ENOUGH:
        centre = worst = directions[nearest.argmin()]
        lacking = directions[nearest < _CLOSE_ENOUGH]
        for _ in range(5):  # move toward the directions that lack an outcome, as long as the worst one is still served
            moved = _unit(lacking[lacking @ centre >= _CLOSE_ENOUGH].mean(axis=0, keepdims=True))[0]
            centre = moved if moved @ worst >= _CLOSE_ENOUGH else centre
        chosen, nearest = np.vstack([chosen, centre]), np.maximum(nearest, directions @ centre)
    return chosen, max(float(nearest.min(initial=1)), 0.1)


def covered_tree(draw_tree: Callable[[list[int]], Tree], branching: Sequence[int], shell: Shell | None) -> Tree:
    """Draw a tree whose root has a shell among its branches. Shells at later nodes would make the tree far too large."""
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
