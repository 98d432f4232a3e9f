"""Fits that releases stored still give the probabilities that they gave then.

When the format gets a new version, add a pair of files with `keep`. Never replace one.
"""

import shutil
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from distheat.cases.batch import Batch
from distheat.core.storage import Folder
from distheat.runs.ledger import Ledger
from distheat.runs.migrations.evaluation import stored_postprocessor
from tests.verify.studies import drifting, predicted, run

HERE = Path(__file__).parent


def issued(name, starts, members, truth):
    """Each method's forecast from the last start."""
    post = stored_postprocessor(Ledger(Folder(HERE), "postprocessor").read(name))
    earlier, last = (
        Batch(starts[rows], post.leads, members[rows], truth[rows]) for rows in (slice(-1), slice(-1, None))
    )
    return {method: predicted(post, method, last, [earlier]).probability for method in post.methods}


def keep(name):
    data = drifting(sites=3, drift=0.2)
    with TemporaryDirectory() as scratch:
        run(data, replace(data.study(), debias=True), scratch)
        shutil.copy(Path(scratch, "postprocessor.npz"), HERE / f"{name}.npz")
    given = {key: getattr(data, key)[-20:] for key in ("starts", "members", "truth")}
    np.savez_compressed(HERE / f"{name}-forecast.npz", **given, **issued(name, **given))


@pytest.mark.parametrize("path", sorted(HERE.glob("*-forecast.npz")), ids=lambda path: path.name)
def test_it_gives_the_same_probabilities(path):
    then = dict(np.load(path))
    now = issued(path.name.removesuffix("-forecast.npz"), *map(then.pop, ("starts", "members", "truth")))
    assert set(now) == set(then) >= {"best", "emos_running", "power"}
    for method, expected in then.items():
        np.testing.assert_allclose(now[method], expected, atol=1e-4, err_msg=method)
