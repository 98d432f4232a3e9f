"""Where a run forecasts: the whole globe on the cube, or a region on its own grid.

Both kinds number their cells along one flat axis and offer the same properties, so that the data, the
training and the scores never ask which kind they have.
"""

from collections.abc import Mapping
from typing import Any

from distheat.grids.cube import Cube
from distheat.grids.region import Region

Domain = Cube | Region


def from_json(stored: Mapping[str, Any], where: str) -> Domain:
    """The domain whose `to_json` is among the `stored` attributes. `where` names their file, for messages."""
    return Region.from_json(stored["region"], where) if "region" in stored else Cube(stored["face_size"])
