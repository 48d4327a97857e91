"""Where a lattice's next cuts will do the most good."""

import numpy as np

from .cut_table import SharedPlanes


def trial_points(
    planes: SharedPlanes, cloud: np.ndarray, count: int, wealth_matters: float, random: np.random.Generator
) -> np.ndarray:
    """From a cloud of likely states: in each of the widest groups that share a plane, the centre of one half.

    A tangent errs least, on average, when it touches at the mean of the states that use it. In many
    dimensions a sampled state lies far from any such mean, so its cut helps few others. Width is in
    weights, and in wealth to the degree that the function bends with it.
    """
    _, group, members = np.unique(planes.place_of_lowest(cloud), return_inverse=True, return_counts=True)
    size = np.maximum(np.abs(cloud).sum(axis=1, keepdims=True), 1e-12)
    shapes = np.hstack([cloud / size, wealth_matters * np.log(size)])
    centres = np.column_stack([np.bincount(group, column) for column in shapes.T]) / members[:, None]
    offsets = shapes - centres[group]
    points = []
    for widest in np.resize(np.argsort(-np.bincount(group, (offsets**2).sum(axis=1))), count):
        own = np.flatnonzero(group == widest)
        points.append(cloud[own[offsets[own] @ offsets[random.choice(own)] >= 0]].mean(axis=0))
    return np.array(points)
