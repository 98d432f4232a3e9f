"""The interface of a method. Counting, tables and figures know a method only through these fields."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distheat.core.storage import Arrays

if TYPE_CHECKING:
    from distheat.methods.forecasts import Chunk, Exponents

# A power mean; another reading of the members; a probability that is fitted to their summary; a user's own
# method; a forecast that uses no members.
Kind = Literal["power", "ensemble", "fitted", "user", "baseline"]


class Fitting(ABC):
    """The steps by which a method learns from a validation period that may be larger than memory.

    In each of its `passes`, `sums` reduces one batch at a time to arrays. Those are added up, name by name,
    over all batches and workers, and `fit` turns the totals into the next state. The state is empty in the
    first pass. The last one is stored, and `predict` scores with it.

    One that `reads_summaries` gets its `cases` as an `EnsembleSummary`. Any other gets the members: as a
    `CaseTable` in `sums`, and as a `Chunk` in `predict`. `fits` is the `Fits` of the whole study so far.
    """

    passes: int = 1
    reads_summaries: bool = False
    parts: tuple[str, ...] = ()  # other methods that it uses. It cannot do without the first

    @abstractmethod
    def sums(self, cases: Any, truth: np.ndarray, state: Arrays, fits: Any) -> Arrays:
        """The additive statistics of some validation cases, whose `truth` is given as margins."""

    @abstractmethod
    def fit(self, sums: Arrays, state: Arrays, fits: Any) -> Arrays:
        """The next state, from the sums of the whole period."""

    @abstractmethod
    def predict(self, cases: Any, state: Arrays, fits: Any) -> np.ndarray:
        """The scores of some cases, with the quantiles along the first axis."""


@dataclass(frozen=True, eq=False)
class Method:
    """One way to rank cases by how likely an extreme is.

    It has a `score`, or a `fitting` that predicts one. `score` takes a `Chunk` and returns (quantiles,
    cases), or (cases,) if the threshold plays no part. Higher means likelier. Scores are float32 on the scale
    of anomalies, for which the histograms' bins are made, unless `any_scale` is set: then they are NumPy's
    float64, and get bins of their own.
    """

    name: str  # in tables and settings
    label: str  # in legends and on the page
    description: str  # one sentence, which is stored with the results
    score: Callable[["Chunk"], Any] | None = None
    kind: Kind = "ensemble"
    phrase: str = ""  # to follow "The power mean beats". A method that has one gets a sentence of the verdict
    style: tuple[str, str, str] | None = None  # colour, marker and dashes; None takes the next free ones
    any_scale: bool = False
    fitting: Fitting | None = None
    exponents: Callable[["Exponents"], np.ndarray] | None = None  # a power mean's p: ([leads,] quantiles)
    tuned_by_lead: bool = False  # its p is chosen from the validation histograms, so only the test counts it
    optional: bool = False  # it gets no rows, instead of empty ones, if its p is undefined at every quantile
    origin: str = "built in"  # or the file and the line of a user's code
    fingerprint: str = ""  # of a user's method: its code and behaviour, whatever its name or its file's place
    warnings: tuple[str, ...] = ()  # for the summary of a study
    scale: int = 1  # rises when its scores get other values in the same order

    @property
    def stored_name(self) -> str:
        """The method's name in stored histograms and curves, which hold for one scale of its scores."""
        return f"{self.name}@{self.scale}" if self.scale > 1 else self.name

    @property
    def is_calibrated(self) -> bool:
        """Whether it scores chunks of members, and needs a curve to turn its scores into probabilities."""
        return not (self.fitting and self.fitting.reads_summaries)

    def described(self) -> dict[str, str]:
        """The label, description and kind that the results store, to be read without the method's code."""
        return {"label": self.label, "description": self.description, "kind": self.kind}
