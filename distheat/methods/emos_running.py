"""EMOS that also knows each site's recent errors and observations, and so follows a bias as it drifts."""

from distheat.methods import emos
from distheat.methods.fitted.digest import Digest, Predictors
from distheat.methods.method import Method


def predictors(digest: Digest) -> Predictors:
    assert digest.recent is not None, "the history is looked up before a fitted method scores"
    plain, recent = emos.predictors(digest), digest.recent._asdict()
    return Predictors(plain.mean | {f"recent_{name}": one for name, one in recent.items()}, plain.spread)


METHOD = Method(
    name="emos_running",
    label="EMOS with recent errors",
    description="EMOS that also uses the site's errors and observations from before the forecast's start.",
    score=None,
    kind="fitted",
    predictors=predictors,
    fallback=emos.METHOD.name,
    style=("#01665E", "X", "--"),
)
