"""Ensemble model output statistics: a normal distribution, regressed on the members' mean and spread."""

import numpy as np

from distheat.methods.fitted.digest import Digest, Predictors
from distheat.methods.method import Method


def predictors(digest: Digest) -> Predictors:
    """A single member, or identical ones, say nothing of the spread."""
    spread = np.where(digest.spread > 0, digest.spread, np.nan)
    return Predictors({"ensemble_mean": digest.mean}, {"log_spread": np.log(spread)})


METHOD = Method(
    name="emos",
    label="EMOS",
    description="A normal regressed on the members' mean and spread, with each site's own bias and spread.",
    score=None,
    kind="fitted",
    predictors=predictors,
    phrase="a normal regressed on the members (emos)",
    style=("#8C510A", "P", "--"),
)
