"""The part of `evaluate` that fits EMOS and the blend on validation, and counts them in both periods."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain

import numpy as np

from distheat.core.storage import Arrays, Folder
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.stages.evaluation import digests
from distheat.stages.passes import Passes, Reduce
from distheat.verify.plan import Plan
from distheat.verify.postprocessing import fitting, sampling
from distheat.verify.postprocessing.counting import tally_fitted
from distheat.verify.postprocessing.curves import Curves
from distheat.verify.postprocessing.fitted import Fits, FittedScorer

Shards = Callable[[], Iterator[Arrays]]
SPLITS = ("validation", "test")


@dataclass(eq=False)
class Postprocessing:
    """Each step does nothing if the study has no fitted method, as one that an earlier release began."""

    study: Study
    folder: Folder
    _indices: dict[str, digests.Index] = field(default_factory=dict)

    @property
    def is_needed(self) -> bool:
        return any(method.kind == "fitted" for method in self.study.methods)

    def resume(self, tallies: dict[str, Ledger]) -> None:
        """If work is left that needs digests which have gone, their shards are marked as not done."""
        if self.is_needed and not ("fits" in self._stored.names() and all(map(self._is_counted, SPLITS))):
            for split, ledger in tallies.items():
                digests.forget_undigested(ledger, digests.digest_files(self.folder, split))

    def keeping_digests(self, split: str, tally: Reduce) -> Reduce:
        return (
            partial(digests.keeping, tally, digests.digest_files(self.folder, split))
            if self.is_needed
            else tally
        )

    def fit(self, passes: Passes, validation: Shards, cases: np.ndarray) -> Fits:
        """`validation` gives the shards of its tally, and `cases` its number of cases at each lead."""
        if not self.is_needed:
            return Fits({}, {}, {}, cases)
        if "fits" not in self._stored.names():
            plan, passes = (
                Plan(self.study, "validation"),
                self._over_digests(passes, "validation", validation),
            )
            design = sampling.Design.of(
                plan, self._indices["validation"].by_start, self._indices["validation"].by_site
            )
            picking = partial(sampling.sample_part, design)
            sample = passes.reduce(
                "evaluate (fitting EMOS, days)", "validation", self._ledger("sample"), picking
            )
            pooled = fitting.fit_to_sample(plan, design, sampling.whole_sample(sample()), cases)
            summing = partial(fitting.site_sums, plan, design, pooled)
            sums = passes.reduce(
                "evaluate (fitting sites, days)", "validation", self._ledger("sites"), summing
            )
            self._stored.write("fits", fitting.with_site_terms(pooled, sums()).to_arrays())
        return Fits.from_arrays(self.study, self._stored.read("fits"))

    def count(self, passes: Passes, split: str, shards: Shards, curves: Curves, fits: Fits) -> Shards:
        """The shards of a period's tally, followed by those that hold the fitted methods."""
        if not self.is_needed:
            return shards
        reduce = partial(tally_fitted, FittedScorer(Plan(self.study, split), curves, fits))
        title = f"evaluate (EMOS on {split} days)"
        more = self._over_digests(passes, split, shards).reduce(title, split, self._counts(split), reduce)
        return lambda: chain(shards(), more())

    def clear(self) -> None:
        """Frees the room of all that only an unfinished evaluation needs."""
        ledgers = [digests.digest_files(self.folder, split) for split in SPLITS]
        for ledger in [*ledgers, self._ledger("sample"), self._ledger("sites")] if self.is_needed else ():
            digests.remove_digests(ledger)

    def _over_digests(self, passes: Passes, split: str, shards: Shards) -> Passes:
        if split not in self._indices:
            self._indices[split] = digests.Index.of(digests.digest_files(self.folder, split), shards())
        return replace(passes, cases=digests.StoredDigests(self.study, dict(self._indices)))

    def _is_counted(self, split: str) -> bool:
        return bool(self._counts(split).cover(Plan(self.study, split).starts)[1].all())

    def _counts(self, split: str) -> Ledger:
        return Ledger(self.folder / "ledger" / f"fitted-{split}", "statistics")

    def _ledger(self, name: str) -> Ledger:
        return Ledger(self.folder / "ledger" / f"fitted-{name}", "methods")

    @property
    def _stored(self) -> Ledger:
        return Ledger(self.folder / "methods", "postprocessor")
