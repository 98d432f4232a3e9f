"""The continuous ranked probability score, as the training loss."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

_MOST_FOR_PAIRS = 8


def crps(members: jax.Array, truth: jax.Array, fair: bool) -> jax.Array:
    """E|X − x| − ½ E|X − X'| for members (n, ...). The paper divides the pairs by n², `fair` by n(n − 1)."""
    n = len(members)
    if n <= _MOST_FOR_PAIRS:
        # Written out, these sums fuse with the rest. Along an axis they are many times slower on a CPU.
        errors = reduce(jnp.add, [jnp.abs(members[j] - truth) for j in range(n)])
        pairs = sum(jnp.abs(members[j] - members[k]) for j in range(n) for k in range(j))
    else:
        # By ranks, since the gradient of a sort is a scatter, which a deterministic GPU is very slow at.
        ranks = jnp.argsort(jnp.argsort(jax.lax.stop_gradient(members), axis=0), axis=0)
        errors = jnp.abs(members - truth).sum(axis=0)
        pairs = ((2.0 * ranks - n + 1) * members).sum(axis=0)
    return errors / n - pairs / (n * (n - 1 if fair else n))


def mean_crps(
    members: jax.Array, truth: jax.Array, fair: bool, weights: np.ndarray | None = None
) -> jax.Array:
    """The mean over the cases whose truth is known; 0 if there is none. `weights` broadcast to the truth."""
    known = jnp.isfinite(truth)
    scores = crps(members, jnp.where(known, truth, 0), fair)
    if weights is None:
        return jnp.where(known, scores, 0).sum() / jnp.maximum(known.sum(), 1)
    counted = jnp.where(known, weights, 0)
    return (counted * scores).sum() / jnp.maximum(counted.sum(), 1e-9)


def difference_crps(
    members: jax.Array, truth: jax.Array, shape: tuple[int, int, int], fair: bool
) -> jax.Array:
    """The mean CRPS of differences between nearby cells and between consecutive leads.

    CRPS judges each cell and lead alone, so it cannot tell members that are too smooth or too rough from
    good ones. The CRPS of a difference can, and it is still least for the true distribution. Five kinds of
    difference count equally: from lead to lead, and along y and x over one cell and a quarter of a face.

    Args:
        members: Anomalies (members, leads, cells).
        truth: Anomalies (leads, cells). A difference with a missing value is left out.
        shape: The grid's (face, y, x). Differences are taken within faces.
        fair: Whether to use the fair estimator.
    """
    members, truth = (array.reshape(*array.shape[:-1], *shape) for array in (members, truth))
    steps = [(-4, 1), *((axis, step) for axis in (-2, -1) for step in (1, max(1, shape[axis] // 4)))]
    scores = [mean_crps(_difference(members, *step), _difference(truth, *step), fair) for step in steps]
    return jnp.mean(jnp.stack(scores))


def _difference(array: jax.Array, axis: int, step: int) -> jax.Array:
    later = jax.lax.slice_in_dim(array, step, None, axis=array.ndim + axis)
    return later - jax.lax.slice_in_dim(array, 0, -step, axis=array.ndim + axis)
