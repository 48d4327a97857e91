"""Trees and lattices drawn from a model of returns, with their moments matched."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from . import estimates
from .errors import InputError, check_asset_names, check_size, nearest, some_of, warn
from .history import numeric_table
from .lattice import Lattice
from .tree import Tree, level_widths

MODELS = ("history", "student")
DEFAULT_OUTCOMES = 600


class ReturnModel:
    """One period's returns, independent of the periods before, fitted to a table of past ones.

    Args:
        returns: Net returns, 0.05 for +5%, with a row for each past period and a column for each asset. None may be
            missing; `period_returns` makes such a table.
        model: What outcomes are drawn from: "history", the past periods themselves; or "student", a multivariate
            Student t with fitted tails.
        mean_shrinkage: The share, from 0 to 1, by which the assets' mean returns move toward their average; or "auto"
            to estimate it.
        covariance_shrinkage: Likewise, the share by which correlations move toward 0.
        expected_returns: Your own mean returns by asset, in place of the past's. They are for one period, whereas a
            problem file's are for a year.

    Attributes:
        assets: Their names.
        mean: (assets,) of one period's returns, after shrinkage.
        covariance: (assets, assets) likewise.

    Example:
        model = ReturnModel(returns, mean_shrinkage="auto", expected_returns={"KO": 0.005})
        tree, lattice = model.tree([20, 10, 5]), model.lattice(periods=24)
    """

    def __init__(
        self,
        returns: pd.DataFrame,
        *,
        model: str = "history",
        mean_shrinkage: float | str = 0.0,
        covariance_shrinkage: float | str = 0.0,
        expected_returns: Mapping[str, float] | pd.Series | None = None,
    ) -> None:
        returns = numeric_table(returns)
        self.assets = tuple(returns.columns)
        check_size(0, 0, len(self.assets))
        check_asset_names(self.assets)
        history = returns.to_numpy(float)
        if len(history) < 2 or not (np.isfinite(history) & (history >= -1)).all():
            raise InputError("returns need two or more rows, no NaN and nothing below -1; period_returns makes them")
        if history.min() > 0.5:
            raise InputError("these look like prices or gross returns; give net returns, 0.05 for +5%")
        if model not in MODELS:
            raise InputError(f"model '{model}' is unknown; {nearest(model, MODELS)}")

        pull = _share("mean_shrinkage", mean_shrinkage, estimates.mean_shrinkage(history))
        self.mean = (1 - pull) * history.mean(axis=0) + pull * history.mean()
        for asset, expected in dict({} if expected_returns is None else expected_returns).items():
            if asset not in self.assets:
                raise InputError(f"expected_returns: unknown asset '{asset}'; {nearest(asset, self.assets)}")
            self.mean[self.assets.index(asset)] = expected

        # Draws that lose nearly everything, as history never did, are lifted to half of what its worst period left.
        self._ruinous = np.minimum(history.min(axis=0) - 1e-9, -0.98).clip(-1)
        self._worst_allowed = (np.minimum(history.min(axis=0), self.mean) - 1) / 2
        self._deviations = history - history.mean(axis=0)
        sample = self._deviations.T @ self._deviations / len(history)
        self._blur = _share("covariance_shrinkage", covariance_shrinkage, estimates.correlation_shrinkage(history))
        self.covariance = (1 - self._blur) * sample + self._blur * np.diag(np.diag(sample))
        self._singular = len(history) <= len(self.assets)
        if self._singular and not self._blur:
            warn(
                f"{len(history)} periods of history cannot show the risks of {len(self.assets)} assets, so some "
                'portfolios look riskless; set covariance_shrinkage = "auto"'
            )
        self._tail = estimates.degrees_of_freedom(history, self.covariance) if model == "student" else None

    def tree(self, branching: Sequence[int], seed: int = 0) -> Tree:
        """Draw a tree. Each node's branches are equally likely, and have the model's means and variances.

        They have its correlations too, if there are more branches than assets.

        Args:
            branching: The number of branches at each node, for each period: [20, 10] gives 200 scenarios.
            seed: Of the random draws.
        """
        if not branching or min(branching) < 1:
            raise InputError("branching must list at least one period, each with 1 or more branches")
        widths, random = level_widths(branching, len(self.assets)), np.random.default_rng(seed)
        shapes = list(zip(widths, branching, strict=False))
        returns = [self._draw(random, *shape) for shape in shapes]
        return Tree.from_branching(self.assets, [np.full(shape, 1 / shape[1]) for shape in shapes], returns)

    def lattice(self, periods: int, outcomes: int | None = None, seed: int = 0) -> Lattice:
        """Draw a lattice. Each period's outcomes are equally likely, and match the model as a tree's branches do.

        Args:
            periods: Until the horizon.
            outcomes: The number in each period. By default they are the whole history, so that the seed does not
                matter; but at most 600, or twice the assets if that is more.
            seed: Of the random draws.
        """
        if outcomes is None:
            outcomes = max(DEFAULT_OUTCOMES, 2 * len(self.assets))
            if self._tail is None and not (self._singular and self._blur):
                outcomes = min(outcomes, len(self._deviations))
        if periods < 1 or outcomes < 1:
            raise InputError("a lattice needs at least 1 period and 1 outcome")
        check_size(periods * outcomes, periods, len(self.assets))
        returns = self._draw(np.random.default_rng(seed), periods, outcomes)
        return Lattice(self.assets, (np.full(outcomes, 1 / outcomes),) * periods, tuple(returns))

    def _draw(self, random: np.random.Generator, nodes: int, branches: int) -> np.ndarray:
        """(nodes, branches, assets). A lone branch is a plain draw, as matching would make it the mean."""
        shape = (nodes, branches, len(self.assets))
        if self._tail is not None:
            scale = np.sqrt((self._tail - 2) / random.chisquare(self._tail, (nodes, branches, 1)))
            draws = scale * random.standard_normal(shape) @ estimates.matrix_power(self.covariance, 0.5)
        else:
            draws = self._deviations[_pick(random, len(self._deviations), nodes, branches)]
            if self._singular and self._blur:  # history alone spans too few directions
                noise = random.standard_normal(shape) * self._deviations.std(axis=0)
                draws = np.sqrt(1 - self._blur) * draws + np.sqrt(self._blur) * noise
        if branches == 1:
            return np.where(self.mean + draws < self._ruinous, self._worst_allowed, self.mean + draws)
        returns = self.mean + self._match(draws - draws.mean(axis=1, keepdims=True))
        node, asset = np.nonzero(returns.min(axis=1) < self._ruinous)
        if len(node):
            returns[node, :, asset] = lift_losses(returns[node, :, asset], self._worst_allowed[asset])
        self._warn_of_lost_volatility(returns)
        return returns

    def _warn_of_lost_volatility(self, returns: np.ndarray) -> None:
        spread = np.sqrt(np.diag(self.covariance))
        kept = np.where(spread > 1e-9, returns.std(axis=1).min(axis=0) / np.maximum(spread, 1e-9), 1)
        if kept.min() < 0.98:
            assets = some_of(f"{self.assets[k]} ({kept[k]:.0%})" for k in np.argsort(kept) if kept[k] < 0.98)
            warn(
                f"at some nodes, {returns.shape[1]} outcomes keep only a part of the volatility of {assets}, "
                "so the plan looks safer than it is; use more outcomes, or a shorter period"
            )

    def _match(self, deviations: np.ndarray) -> np.ndarray:
        """Match variances; and covariances too, which takes more branches than assets."""
        _, branches, assets = deviations.shape
        spread = np.sqrt(np.diag(self.covariance))
        scores = deviations / np.maximum(deviations.std(axis=1, keepdims=True), 1e-12)
        if branches > assets:
            correlation = self.covariance / np.maximum(np.outer(spread, spread), 1e-24)
            whiten = estimates.matrix_power(scores.swapaxes(1, 2) @ scores / branches, -0.5)
            scores = scores @ whiten @ estimates.matrix_power(correlation, 0.5)
        return scores * spread


def lift_losses(returns: np.ndarray, lowest: np.ndarray) -> np.ndarray:
    """Each row of `returns` with none below its `lowest`, and the same mean; the same variance too, if that can be."""
    lowest = lowest[:, None]
    mean, spread = returns.mean(axis=1, keepdims=True), returns.std(axis=1, keepdims=True)
    for _ in range(100):  # lift, then spread out again
        returns = np.maximum(returns, lowest)
        scores = (returns - returns.mean(axis=1, keepdims=True)) / np.maximum(
            returns.std(axis=1, keepdims=True), 1e-300
        )
        returns = mean + spread * scores
    too_wide = (mean - returns.min(axis=1, keepdims=True)) / np.maximum(mean - lowest, 1e-12)
    return np.maximum(mean + (returns - mean) / np.maximum(too_wide, 1), -1)


def _share(name: str, given: float | str, automatic: float) -> float:
    if given == "auto":
        return automatic
    if isinstance(given, str) or not 0 <= given <= 1:
        raise InputError(f'{name} is {given!r}; give a number from 0 to 1, or "auto"')
    return given


def _pick(random: np.random.Generator, count: int, nodes: int, branches: int) -> np.ndarray:
    """(nodes, branches) rows of history. A node repeats none before it has used them all."""
    rounds, rest = divmod(branches, count)
    whole = np.tile(np.arange(count), (nodes, rounds))
    if not rest:
        return whole
    per_shuffle = count // rest
    shuffles = random.permuted(np.tile(np.arange(count), (-(-nodes // per_shuffle), 1)), axis=1)
    return np.hstack([whole, shuffles[:, : per_shuffle * rest].reshape(-1, rest)[:nodes]])
