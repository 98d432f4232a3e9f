"""Global grids of the kinds that archives use, as (latitude, longitude) in degrees."""

import numpy as np

GRIDS = {
    "poles": (np.linspace(-90, 90, 37), np.arange(72) * 5.0),
    "centred": ((np.arange(32) + 0.5) * 5.625 - 90, (np.arange(64) + 0.5) * 5.625),
    "gaussian": (np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(32)[0])), np.arange(64) * 5.625),
    "coarse": (np.linspace(-90, 90, 7), np.arange(9) * 40.0 + 7),
}
