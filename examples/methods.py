"""Methods of your own, to copy and change. Name them when you run or score:

    distheat run demo evaluate.methods.decile=examples/methods.py:upper_decile --out runs/demo

Members and the threshold are standardised anomalies. A score may have any scale; higher means likelier.
"""

import numpy as np
from scipy.special import expit, ndtr


def upper_decile(members: np.ndarray, threshold: float) -> np.ndarray:
    """The 90th percentile of the members."""
    ordered = np.sort(members, axis=1)  # missing members, which are NaN, go last
    place = 0.9 * (np.isfinite(members).sum(axis=1, keepdims=True) - 1)
    below, above = (np.take_along_axis(ordered, end(place).astype(int), 1) for end in (np.floor, np.ceil))
    return (below + (place % 1) * (above - below))[:, 0]  # np.nanquantile gives the same, but is far slower


def soft_count(members: np.ndarray, threshold: float) -> np.ndarray:
    """The fraction of members past the threshold, where a near miss counts in part."""
    return np.nanmean(expit((members - threshold) / 0.3), axis=1)


class SiteBias:
    """A normal around the ensemble mean, with each site's bias and each lead's error from validation."""

    passes = 2  # over validation: the first finds the bias, and the second the error that remains
    state: dict[str, np.ndarray]  # distheat sets it to what `fit` last returned; it is empty at first

    def sums(self, cases, truth: np.ndarray) -> dict[str, np.ndarray]:
        """Called on each batch of validation. The results are added up."""
        error = self.centre(cases) - truth
        sums = {name: np.zeros((len(cases.leads), cases.sites)) for name in ("cases", "error", "square")}
        for name, values in {"cases": 1, "error": error, "square": error**2}.items():
            np.add.at(sums[name], (cases.lead, cases.site), values)
        return sums

    def fit(self, sums: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Called after each pass, on the totals. Returns the new state."""
        if not self.state:  # thirty imagined cases without error pull a short record's bias towards zero
            return {"bias": sums["error"] / (sums["cases"] + 30)}
        variance = (sums["square"].sum(axis=1) + 1) / (sums["cases"].sum(axis=1) + 1)
        return self.state | {"deviation": np.sqrt(variance)}

    def score(self, cases, threshold: float) -> np.ndarray:
        """The normal's probability of passing the threshold."""
        return ndtr((self.centre(cases) - threshold) / self.state["deviation"][cases.lead])

    def centre(self, cases) -> np.ndarray:
        """The ensemble mean, less the bias once that is known."""
        mean = np.nanmean(cases.members, axis=1)
        return mean - self.state["bias"][cases.lead, cases.site] if self.state else mean
