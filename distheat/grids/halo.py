"""Which cell lies beyond a face's edge, derived from the cube's geometry."""

from functools import cache

import numpy as np

from distheat.grids.cube import FRAMES, Cube


@cache
def padded_cells(size: int, halo: int) -> np.ndarray:
    """Cell numbers (6, size + 2 halo, size + 2 halo) of each face with its neighbours unfolded round it.

    Only three faces meet at a corner of the cube, so a corner of the halo has no cells of its own.
    It takes those reached by crossing the x edge and then the y edge.
    """
    if not 0 <= halo <= size:
        raise ValueError(f"a halo of {halo} cells does not fit on faces of {size}")
    angles = (np.arange(-halo, size + halo) + 0.5 - size / 2) * (np.pi / 2 / size)
    y, x = np.meshgrid(angles, angles, indexing="ij")
    centre, along_x, along_y = (np.broadcast_to(FRAMES[:, None, None, k], (6, *x.shape, 3)) for k in range(3))
    centre, along_x, x = _cross_edge(centre, along_x, x)
    centre, along_y, y = _cross_edge(centre, along_y, y)
    points = centre + np.tan(x)[..., None] * along_x + np.tan(y)[..., None] * along_y
    return Cube(size).locate(points).astype(np.int32)


@cache
def copies_of_cells(size: int, halo: int) -> np.ndarray:
    """The places (copies, cells) that hold each cell in the flattened `padded_cells`.

    A cell with fewer copies than others is filled up with the place just past the end.
    """
    cells = padded_cells(size, halo).ravel()
    order, counts = np.argsort(cells, kind="stable"), np.bincount(cells)
    copy = np.arange(len(cells)) - np.repeat(np.cumsum(counts) - counts, counts)
    places = np.full((counts.max(), len(counts)), len(cells), np.int32)
    places[copy, cells[order]] = order
    return places


def _cross_edge(
    centre: np.ndarray, axis: np.ndarray, angle: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where `angle` lies past the edge, turn the frame a quarter round, onto the neighbouring face."""
    side = np.sign(angle) * (np.abs(angle) > np.pi / 4)
    turn = side[..., None]
    crossed = turn != 0
    return (
        np.where(crossed, turn * axis, centre),
        np.where(crossed, -turn * centre, axis),
        angle - side * np.pi / 2,
    )


@cache
def stencil(size: int, dilation: int) -> np.ndarray:
    """The nine cells (cells, 9) that a 3×3 kernel reads for each cell, in the kernel's row-major order.

    The north cap is mirrored in y, so that one kernel meets both caps the same way round.
    """
    padded = padded_cells(size, dilation)
    offsets = (0, dilation, 2 * dilation)
    taps = np.array([[padded[:, y : y + size, x : x + size] for x in offsets] for y in offsets])
    taps[:, :, 5] = taps[::-1, :, 5].copy()
    return np.ascontiguousarray(taps.reshape(9, -1).T)
