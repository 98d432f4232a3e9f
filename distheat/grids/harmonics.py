"""The power spectrum of fields on the cube, by the degree of spherical harmonics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import sph_legendre_p_all

from distheat.grids.cube import Cube

_LARGEST_TABLE = 2**24  # values of the Legendre functions; it limits the degree on faces above 56 cells
_REFINEMENTS = 2


@dataclass(frozen=True, eq=False)
class Harmonics:
    """Fits spherical harmonics to values at the cells' centres, by least squares weighted by area.

    The cube's symmetry puts up to 16 cells on each circle of latitude, so the transform is taken in two
    steps: over longitude within each circle, then over the circles.
    """

    cube: Cube

    @cached_property
    def degrees(self) -> int:
        """The number of resolved degrees, from 0. Degree 2n, a wave of two cells on faces of n, is not."""
        return min(2 * self.cube.size, int((_LARGEST_TABLE / len(self._circles[0])) ** 0.5))

    def power(self, fields: np.ndarray) -> np.ndarray:
        """Each degree's part (..., degrees) in the global mean square of fields (..., cells)."""
        values = fields.reshape(-1, self.cube.cells).T.astype(np.float32)
        amplitudes = self._project(values)
        # A sum over cells is not quite an integral, and would leak large scales into small ones.
        for _ in range(_REFINEMENTS):
            amplitudes += self._project(values - self._evaluate(amplitudes))
        return np.square(amplitudes, dtype=float).sum(axis=(0, 1)).T.reshape(*fields.shape[:-1], -1)

    def _project(self, values: np.ndarray) -> np.ndarray:
        """Values (cells, fields) as amplitudes (cosine or sine, order, degree, fields)."""
        shares = (self.cube.areas / (4 * np.pi)).astype(np.float32)[:, None]
        return self._legendre @ (self._waves @ (shares * values)).reshape(
            2, self.degrees, -1, values.shape[1]
        )

    def _evaluate(self, amplitudes: np.ndarray) -> np.ndarray:
        return self._waves.T @ (self._legendre.swapaxes(1, 2) @ amplitudes).reshape(-1, amplitudes.shape[-1])

    @cached_property
    def _circles(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct latitudes, and the one that each cell lies on."""
        latitudes, circle = np.unique(self.cube.latitude.round(9), return_inverse=True)
        return latitudes, circle

    @cached_property
    def _waves(self) -> sparse.csr_array:
        """cos mλ and sin mλ of each cell, in the row (cosine or sine, order m, circle)."""
        (latitudes, circle), cells = self._circles, self.cube.cells
        angles = np.arange(self.degrees)[:, None] * np.deg2rad(self.cube.longitude)
        values = np.concatenate([np.cos(angles), np.sin(angles)]).astype(np.float32)
        rows = np.arange(len(values))[:, None] * len(latitudes) + circle
        columns = np.tile(np.arange(cells), len(values))
        return sparse.csr_array(
            (values.ravel(), (rows.ravel(), columns)), (len(values) * len(latitudes), cells)
        )

    @cached_property
    def _legendre(self) -> np.ndarray:
        """(order, degree, circle), scaled so that each harmonic has a mean square of 1."""
        last, colatitudes = self.degrees - 1, np.deg2rad(90 - self._circles[0])
        values = sph_legendre_p_all(last, last, colatitudes)[0, :, : self.degrees].swapaxes(0, 1)
        scale = np.sqrt(4 * np.pi * np.where(np.arange(self.degrees) == 0, 1, 2))
        return np.ascontiguousarray(values * scale[:, None, None], np.float32)
