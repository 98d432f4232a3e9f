"""One forecast kept to illustrate a run."""

from dataclasses import dataclass

import numpy as np

from distheat.grids.domain import Domain


@dataclass(frozen=True, eq=False)
class Example:
    """Fields on the run's domain, as standardised anomalies."""

    domain: Domain
    start: str  # the last input day, as an ISO date
    lead: float
    truth: np.ndarray  # (cells,)
    members: np.ndarray  # (members, cells)
    noise: np.ndarray  # (frequencies, cells)
    frequencies: tuple[int, ...]
