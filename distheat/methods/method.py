"""What a method is. Counting, tables and figures know a method only through these fields."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from distheat.core.storage import Arrays
from distheat.methods.fitted.digest import Digest, Predictors

if TYPE_CHECKING:
    from distheat.methods.forecasts import CaseTable, Chunk, Exponents

# A power mean; another reading of the members; a probability that is fitted to their digest; a user's own
# method; a forecast that uses no members.
Kind = Literal["power", "ensemble", "fitted", "user", "baseline"]


@dataclass(frozen=True)
class Fitting:
    """How a method learns from the validation period, which may be larger than memory.

    In each pass, `sums(cases, truth, state)` reduces one batch of cases at a time to arrays. They are added
    up over all batches and workers, and `fit(sums, state)` turns the totals into the next state. The state
    is empty in the first pass. The last one is stored, and is given to the method's `score` as `state`.
    """

    sums: Callable[["CaseTable", np.ndarray, Arrays], Arrays]
    fit: Callable[[Arrays, Arrays], Arrays]
    passes: int = 1


@dataclass(frozen=True, eq=False)
class Method:
    """One way to rank cases by how likely an extreme is.

    `score` takes a `Chunk` and returns (quantiles, cases), or (cases,) if the threshold plays no part. Higher
    means likelier. Scores are float32 on the scale of anomalies, for which the histograms' bins are made,
    unless `any_scale` is set: then they are NumPy's float64, and get bins of their own.

    A method of the kind "fitted" has no `score`. It is either a regression on its `predictors` or a choice
    among the methods that it `blends`, and is scored from a `Digest` once the members are gone.
    """

    name: str  # in tables and settings
    label: str  # in legends and on the page
    description: str  # one sentence, which is stored with the results
    score: Callable[..., Any] | None  # also None for a baseline that only has errors, and no AUC
    kind: Kind = "ensemble"
    phrase: str = ""  # to follow "The power mean beats". A method that has one gets a sentence of the verdict
    style: tuple[str, str, str] | None = None  # colour, marker and dashes; None takes the next free ones
    any_scale: bool = False
    fitting: Fitting | None = None
    exponents: Callable[["Exponents"], np.ndarray] | None = None  # a power mean's p: ([leads,] quantiles)
    tuned_by_lead: bool = False  # its p is chosen from the validation histograms, so only the test counts it
    optional: bool = False  # it gets no rows, instead of empty ones, if its p is undefined at every quantile
    predictors: Callable[[Digest], Predictors] | None = None
    fallback: str = ""  # the regression that serves the cases in which one of these predictors is unknown
    blends: tuple[str, ...] = ()
    origin: str = "built in"  # or the file and the line of a user's code
    fingerprint: str = ""  # of a user's method: its code and behaviour, whatever its name or its file's place
    warnings: tuple[str, ...] = ()  # for the summary of a study
    earlier_scales: tuple[Callable[..., Any], ...] = ()  # former `score`s, which put cases in the same order

    @property
    def stored_name(self) -> str:
        """Its name in stored histograms and curves, which hold for one scale of its scores."""
        return f"{self.name}@{len(self.earlier_scales) + 1}" if self.earlier_scales else self.name

    def by_stored_name(self) -> dict[str, "Method"]:
        """The method on each scale that it has had. A stored study goes on with the one that it began on."""
        scales = self.earlier_scales
        earlier = [replace(self, score=one, earlier_scales=scales[:n]) for n, one in enumerate(scales)]
        return {method.stored_name: method for method in (*earlier, self)}

    @property
    def in_verdict(self) -> bool:
        return bool(self.phrase)

    @property
    def ranks(self) -> bool:
        """Whether it has an AUC."""
        return self.score is not None or self.kind == "fitted"

    def scores(self, chunk: "Chunk") -> Any:
        assert self.score is not None, f"{self.name} does not score members"
        return self.score(chunk)

    def with_state(self, state: Arrays) -> "Method":
        """A method that needed fitting, ready to score with the state that its last pass gave."""
        assert self.score is not None
        return replace(self, score=partial(self.score, state=state), fitting=None)

    def described(self) -> dict[str, str]:
        """What the results store about it, so that they can be read without its code."""
        return {"label": self.label, "description": self.description, "kind": self.kind}
