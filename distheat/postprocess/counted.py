"""The method `calibrated_members`: the share of the calibrated members in which a named event happens."""

import numpy as np

from distheat.core.storage import Arrays
from distheat.methods.method import Method
from distheat.postprocess.cross_validation import gathered
from distheat.postprocess.fitting import Fits, SummaryFitting
from distheat.postprocess.summary import EnsembleSummary


class Counted(SummaryFitting):
    """The shares that come with the cases. It learns nothing from the event, which need not have happened.

    Its first pass keeps a sample for the blend to judge it by, and its second drops that again.
    """

    passes = 2

    def sums(self, cases: EnsembleSummary, truth: np.ndarray, state: Arrays, fits: Fits) -> Arrays:
        """In the first pass, a sample of the cases."""
        assert fits.design
        return (
            {}
            if state
            else fits.design.sampled(cases.starts, truth=truth, share=self.chances(cases, state, fits))
        )

    def fit(self, sums: Arrays, state: Arrays, fits: Fits) -> Arrays:
        """The sample's shares at each lead, and then nothing."""
        if state:
            return {}
        sample = gathered(sums)
        return {
            f"held_out{lead}": sample["share"][:, :, lead][:, np.isfinite(sample["truth"][:, lead])]
            for lead in range(len(fits.study.leads))
        }

    def chances(self, cases: EnsembleSummary, state: Arrays, fits: Fits) -> np.ndarray:
        """The shares."""
        assert cases.counted is not None, "the calibrated members are counted as a batch is read"
        return np.nan_to_num(cases.counted)[None]


CALIBRATED_MEMBERS = Method(
    name="calibrated_members",
    label="Calibrated members",
    description="The share of members with the event, drawn from each variable's EMOS and tied by a copula.",
    kind="fitted",
    fitting=Counted(),
    style=("#762A83", "o", "--"),
)
