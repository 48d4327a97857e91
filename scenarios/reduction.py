"""Scenario reduction: from a user's simulated paths to a tree."""

from collections.abc import Sequence

import numpy as np

from .draws import warn_of_lost_volatility
from .errors import InputError
from .origin import with_origin
from .process import MarketPaths, SimulatedPaths
from .tree import Tree, level_widths


def reduce_paths(
    paths: np.ndarray, assets: Sequence[str], branching: Sequence[int], series: Sequence[str] = ()
) -> Tree:
    """Reduce your own simulated paths to a tree.

    The paths through a node are clustered by their next return, so the dependence between periods survives. Each
    cluster becomes a child. The children have the mean of the paths, and are spread apart to have their variances.

    Args:
        paths: Net returns along equally likely paths, (paths, periods, assets + series).
        assets: The names of the assets.
        branching: The largest number of branches at a node, for each period.
        series: The names of data that is not traded, such as inflation or pay.

    Example:
        paths = np.random.default_rng(0).normal(0.01, 0.04, (5000, 2, 2))
        tree = reduce_paths(paths, ["stocks", "gold"], [10, 6])
    """
    names = [*assets, *series]
    if paths.shape[1:] != (len(branching), len(names)) or not branching or min(branching) < 1:
        raise InputError(f"the paths have {paths.shape[1]} periods; give as many branchings, each at least 1")
    level_widths(branching, len(names))
    # Rescale so that no series varies more than the riskiest asset. Otherwise money would decide every cluster.
    volatility = np.sqrt(paths.var(axis=0).mean(axis=0))
    unit = np.maximum(volatility / max(volatility[: len(assets)].max(), 1e-3), 1)
    process, paths = SimulatedPaths(MarketPaths(tuple(names), paths)), paths / unit
    parent, probability, returns = [-1], [1.0], [np.zeros(len(names))]
    level = [(0, np.arange(len(paths)))]  # each node of the current date, with the paths that pass through it
    path_variance, tree_variance = np.zeros((2, len(names)))  # within nodes, summed over paths and periods
    for period, branches in enumerate(branching):
        next_level = []
        for node, members in level:
            next_returns = paths[members, period]
            clusters = _clusters(next_returns, branches)
            shares = np.array([len(cluster) / len(members) for cluster in clusters])
            next_level += [(len(parent) + k, members[cluster]) for k, cluster in enumerate(clusters)]
            parent += [node] * len(clusters)
            probability += shares.tolist()
            children = _spread(np.array([next_returns[c].mean(axis=0) for c in clusters]), shares, next_returns)
            returns += list(children)
            path_variance += len(next_returns) * next_returns.var(axis=0)
            tree_variance += len(next_returns) * shares @ (children - shares @ children) ** 2
        level = next_level
    kept = np.sqrt((tree_variance + 1e-18) / (path_variance + 1e-18))
    warn_of_lost_volatility(kept, names, "the tree keeps only a part of the paths' volatility", "use more branches")
    tree = Tree(tuple(assets), np.array(parent), np.array(probability), np.array(returns) * unit, None, tuple(series))
    recipe = [paths.sum(axis=0), np.square(paths).sum(axis=(1, 2)), unit, names, branching]
    return with_origin(tree, recipe, process=process)


def _clusters(points: np.ndarray, count: int) -> list[np.ndarray]:
    """Split points, (points, columns), into at most `count` clusters, and return the indices in each cluster.

    The cluster with the most scatter is split across its principal axis, again and again. Nothing is random.
    """
    clusters = [np.arange(len(points))]
    while len(clusters) < count:
        scatter = [len(cluster) * points[cluster].var(axis=0).sum() for cluster in clusters]
        if max(scatter) < 1e-20:
            break
        widest = clusters.pop(int(np.argmax(scatter)))
        centred = points[widest] - points[widest].mean(axis=0)
        side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
        clusters += [widest[side], widest[~side]]
    return clusters


def _spread(centres: np.ndarray, shares: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Move the clusters' centres, (clusters, columns), apart until they have the variance of the points.

    Averaging within clusters hides risk. The centres move at most threefold, and never below the lowest point.
    """
    mean = points.mean(axis=0)
    deviations = centres - mean
    to_match_variance = points.std(axis=0) / np.maximum(np.sqrt(shares @ deviations**2), 1e-12)
    to_lowest_point = (mean - points.min(axis=0)) / np.maximum(-deviations.min(axis=0), 1e-12)
    return np.maximum(
        mean + deviations * np.clip(np.minimum(to_match_variance, to_lowest_point), 1, 3), points.min(axis=0)
    )
