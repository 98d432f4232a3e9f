"""What `forecast` and `export` ask of a source of members, and what it gives them."""

from collections.abc import Mapping
from typing import NamedTuple

from distheat.cases.batch import Cases
from distheat.report.forecast.product import Subject


class Needs(NamedTuple):
    """What a new forecast uses beside its members.

    Attributes:
        method: The name of the method that needs the most, for warnings.
        history_days: How long before the start another can lie whose error counts.
        observed_days: How many days before the first lead its events look at.
        baselines: The names of those that its methods use.
    """

    method: str
    history_days: float = 0.0
    observed_days: int = 0
    baselines: tuple[str, ...] = ()


class Ensemble(NamedTuple):
    """The cases of each variable, the target first, and what they are of."""

    subject: Subject
    cases: Mapping[str, Cases]
