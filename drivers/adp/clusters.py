"""Grouping points so that each lies near the mean of its group: k-means, by splitting the widest groups in turn."""

import numpy as np
import scipy.sparse as sparse

_GROWTH = 1.6  # of the number of groups, from one round of splitting to the next
_POLISH = 2  # rounds of Lloyd's method


def cluster(places: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """(points,) the group of each of (points, coordinates), numbered from 0. Like points make fewer than `count`."""
    places = (places - places.mean(axis=0)).astype(np.float32)
    group = np.zeros(len(places), int)
    while (groups := group.max() + 1) < count:
        group = _split(places, group, min(int(np.ceil(groups * _GROWTH)), count) - groups, random)
        if group.max() < groups:
            break
    for _ in range(_POLISH):
        centres = means(places, group)
        distances = places @ (-2 * centres.T)  # (points, groups), less what is the same along each row
        distances += (centres**2).sum(axis=1)
        group = _renumbered(distances.argmin(axis=1))
    return group


def means(values: np.ndarray, group: np.ndarray, weight: np.ndarray | None = None) -> np.ndarray:
    """(groups, columns) of (points, columns)."""
    weight = np.ones(len(group)) if weight is None else weight
    share = (weight / np.bincount(group, weight)[group]).astype(values.dtype)
    return sparse.csc_array((share, group, np.arange(len(group) + 1))) @ values


def _split(places: np.ndarray, group: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Halve the groups with the largest sums of squares, each about across its longest axis."""
    offsets = places - means(places, group)[group]
    squares = np.bincount(group, np.einsum("ij,ij->i", offsets, offsets))
    along = offsets @ random.standard_normal(places.shape[1], np.float32)
    along = np.einsum("ij,ij->i", offsets, means(offsets * np.sign(along)[:, None], group)[group])
    is_wide = np.zeros(len(squares), bool)
    is_wide[np.argsort(-squares)[:count]] = True
    is_wide &= squares > 1e-10 * squares.sum()
    return _renumbered(np.where(is_wide[group] & (along > 0), group + len(squares), group))


def _renumbered(group: np.ndarray) -> np.ndarray:
    """With no number left out."""
    return (np.cumsum(np.bincount(group) > 0) - 1)[group]
