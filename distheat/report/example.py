"""One forecast kept to illustrate a run."""

from dataclasses import dataclass

import numpy as np

from distheat.grids.domain import Domain


@dataclass(frozen=True, eq=False)
class Example:
    """The truth, members and noise of one forecast, as standardised anomalies on the run's domain."""

    domain: Domain
    start: str  # the last input day, as an ISO date
    lead: float
    truth: np.ndarray  # (cells,)
    members: np.ndarray  # (members, cells)
    noise: np.ndarray  # (frequencies, cells)
    frequencies: tuple[int, ...]
