"""Natural Earth's public-domain coastlines. Each data file names its source and licence."""

import json
from functools import cache
from importlib.resources import files

import numpy as np


@cache
def coastlines(fine: bool = False) -> np.ndarray:
    """Points (n, 2) as longitude in [-180, 180] and latitude, with a row of NaN after each line.

    They are those for maps at 1:110 million, or at 1:50 million if `fine`.
    """
    name = "coastlines_fine.json" if fine else "coastlines.json"
    stored = json.loads(files(__package__).joinpath(name).read_text(encoding="utf-8"))
    lines = [np.cumsum(np.reshape(steps, (-1, 2)), axis=0) / 100 for steps in stored["lines"]]
    points = np.concatenate([np.vstack([line, [np.nan, np.nan]]) for line in lines])
    points.flags.writeable = False
    return points
