"""A user's simulated paths, reduced to a tree."""

from collections.abc import Sequence

import numpy as np

from .errors import InputError, some_of, warn
from .origin import with_origin
from .tree import Tree, level_widths


def reduce_paths(
    paths: np.ndarray, assets: Sequence[str], branching: Sequence[int], series: Sequence[str] = ()
) -> Tree:
    """Reduce your own simulated paths to a tree.

    The paths through a node are clustered by their next return, so dependence between periods survives.
    Each cluster is a child. Children keep the mean of the paths, and are spread to keep their variances.

    Args:
        paths: (paths, periods, assets + series) net returns, along paths that are equally likely.
        assets: Their names.
        branching: The most branches at each node, for each period.
        series: The names of data that is not traded, such as inflation or pay.

    Example:
        paths = np.random.default_rng(0).normal(0.01, 0.04, (5000, 2, 2))
        tree = reduce_paths(paths, ["stocks", "gold"], [10, 6])
    """
    names = [*assets, *series]
    if paths.shape[1:] != (len(branching), len(names)) or not branching or min(branching) < 1:
        raise InputError(f"the paths have {paths.shape[1]} periods; give branching as many entries, each from 1")
    level_widths(branching, len(names))
    unit = _units(paths, len(assets))
    paths = paths / unit
    parent, probability, returns = [-1], [1.0], [np.zeros(len(names))]
    level, variance = [(0, np.arange(len(paths)))], np.zeros(len(names))
    kept = np.zeros(len(names))  # of that variance, which is within nodes, summed over paths and periods
    for period, branches in enumerate(branching):
        below = []
        for node, members in level:
            step = paths[members, period]
            clusters = _clusters(step, branches)
            shares = np.array([len(cluster) / len(members) for cluster in clusters])
            below += [(len(parent) + k, members[cluster]) for k, cluster in enumerate(clusters)]
            parent += [node] * len(clusters)
            probability += shares.tolist()
            children = _spread(np.array([step[c].mean(axis=0) for c in clusters]), shares, step)
            returns += list(children)
            variance += len(step) * step.var(axis=0)
            kept += len(step) * shares @ (children - shares @ children) ** 2
        level = below
    _warn_of_lost_volatility(names, np.sqrt((kept + 1e-18) / (variance + 1e-18)))
    tree = Tree(tuple(assets), np.array(parent), np.array(probability), np.array(returns) * unit, None, tuple(series))
    return with_origin(tree, [paths.sum(axis=0), np.square(paths).sum(axis=(1, 2)), unit, names, branching])


def _units(paths: np.ndarray, assets: int) -> np.ndarray:
    """(columns,) in which no series varies more than the riskiest asset. Money would otherwise decide every cluster."""
    spread = np.sqrt(paths.var(axis=0).mean(axis=0))
    return np.maximum(spread / max(spread[:assets].max(), 1e-3), 1)


def _warn_of_lost_volatility(assets: Sequence[str], kept: np.ndarray) -> None:
    if kept.min() < 0.98:
        names = some_of(f"{assets[k]} ({kept[k]:.0%})" for k in np.argsort(kept) if kept[k] < 0.98)
        warn(
            f"the tree keeps only a part of the paths' volatility of {names}, so the plan looks safer than it is; "
            "use more branches"
        )


def _clusters(points: np.ndarray, count: int) -> list[np.ndarray]:
    """Halve the widest cluster across its main axis until there are enough. No seed is involved."""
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
    """Averaging hides risk, so widen the centres; at most threefold, and to no loss beyond the worst seen."""
    mean = points.mean(axis=0)
    deviations = centres - mean
    wanted = points.std(axis=0) / np.maximum(np.sqrt(shares @ deviations**2), 1e-12)
    room = (mean - points.min(axis=0)) / np.maximum(-deviations.min(axis=0), 1e-12)
    return np.maximum(mean + deviations * np.clip(np.minimum(wanted, room), 1, 3), points.min(axis=0))
