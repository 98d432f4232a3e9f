"""Moves fields from one latitude-longitude grid to the cells of a region, conservatively.

Both have parallels and meridians for edges, so the area that two cells share is a product: of the part of
sin(latitude) that their rows share, and the part of longitude that their columns share.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from distheat.grids.region import Region
from distheat.grids.regrid import Regridder

# Of the narrower of two cells. Coordinates are often rounded, and cells that only touch must share nothing:
# a sliver of its neighbour would give a value to a cell that has none.
_SLIVER = 0.03


def shared_rows(source: Region, region: Region) -> np.ndarray:
    """The span of sin(latitude) that each of the region's rows shares with each of the source's."""
    low, high = _shared(np.array(source.parallels), np.array(region.parallels))
    return np.sin(np.deg2rad(high)) - np.sin(np.deg2rad(low))


def shared_columns(source: Region, region: Region) -> np.ndarray:
    """The degrees of longitude that each of the region's columns shares with each of the source's."""
    spans = [
        _shared(np.array(source.meridians) + turn, np.array(region.meridians)) for turn in (-360, 0, 360)
    ]
    return np.sum([east - west for west, east in spans], axis=0)


def touched(source: Region, region: Region) -> tuple[np.ndarray, np.ndarray]:
    """Whether each of the source's rows overlaps the region, and each of its columns."""
    return shared_rows(source, region).sum(axis=0) > 0, shared_columns(source, region).sum(axis=0) > 0


def covers(source: Region, region: Region) -> bool:
    """Whether the source has values for at least half of each row and of each column of the region."""
    heights, widths = np.diff(np.sin(np.deg2rad(region.parallels))), np.diff(region.meridians)
    least = 0.5 - _SLIVER
    return bool(
        (shared_rows(source, region).sum(axis=1) > least * heights).all()
        and (shared_columns(source, region).sum(axis=1) > least * widths).all()
    )


def to_region(latitude: np.ndarray, longitude: np.ndarray, region: Region) -> Regridder:
    """The regridder from a grid that `covers` the region. Latitudes ascend; longitudes come in any order."""
    source = Region.of(latitude, longitude)
    columns = shared_columns(source, region)[:, column_places(source, longitude)]
    weights = sparse.kron(sparse.csr_array(shared_rows(source, region)), sparse.csr_array(columns), "csr")
    return Regridder.normalised(weights, (len(latitude), len(longitude)), (region.cells,))


def column_places(source: Region, longitude: ArrayLike) -> np.ndarray:
    """The place among the source's columns of each of the longitudes that it was made from."""
    west = source.meridians[0]
    return np.searchsorted(source.meridians, (np.asarray(longitude) - west) % 360 + west) - 1


def _shared(source: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ends (target, source) of what the intervals between two sets of edges share; equal if nothing."""
    low, high = np.maximum.outer(target[:-1], source[:-1]), np.minimum.outer(target[1:], source[1:])
    is_real = high - low > _SLIVER * np.minimum.outer(np.diff(target), np.diff(source))
    return low, np.where(is_real, high, low)
