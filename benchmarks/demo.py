"""What the demo's user waits for, and what bfloat16 does to its AUC."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import distheat
from benchmarks.commands import cost
from benchmarks.timing import row, side_by_side
from distheat.cases.network import RunCases
from distheat.core.storage import Folder
from distheat.runs.outputs import open_finished
from distheat.settings.loading import with_overrides

# The demo with next to no work: what is left is starting, compiling, drawing and logging.
EMPTY = ["splits.train=[2000-01-01,2000-02-29]", "train.max_steps=1", "train.validation_samples=8"]
EMPTY += ["splits.validation=[2006-01-01,2006-01-20]", "splits.test=[2007-01-01,2007-01-20]"]


def precision_effect(out, days):
    """The change of validation AUC, by quantile and power, when the same weights run in bfloat16."""
    finished, aucs = open_finished(out), []
    study, weights = finished.study, out / "train" / finished.addresses["train"]
    exact = RunCases(finished.settings, finished.prepared, study.layout, weights.url)
    rough = replace(exact, settings=with_overrides(finished.settings, {"model.precision": "bfloat16"}))
    for cases in (exact, rough):
        batches = list(cases.batches("validation", study.validation_starts[:days], study.tuning_leads))
        members = np.concatenate([np.moveaxis(batch.members, 2, -1) for batch in batches])
        truth = np.concatenate([batch.truth for batch in batches]).ravel()
        aucs.append(distheat.auc_sweep(members.reshape(len(truth), -1), truth, study.quantiles, [1, 10, 100]))
    return np.abs(aucs[1] - aucs[0])


def measure(quick=False):
    with TemporaryDirectory() as folder:
        scratch, out = Path(folder, "home"), Path(folder, "demo")
        demo = ("run", "demo", *(EMPTY if quick else []), "--out", out)
        first = cost(*demo, scratch=scratch, watch_memory=False).seconds
        nothing = ("run", "demo", *EMPTY, "--out", Path(folder, "empty"))
        empty = cost(*nothing, scratch=Path(folder, "other"), watch_memory=False).seconds
        python, helped, rerun = side_by_side(
            5,
            lambda: subprocess.run([sys.executable, "-c", "import pandas"], check=True),
            lambda: cost("--help", scratch=scratch, watch_memory=False),
            lambda: cost(*demo, scratch=scratch, watch_memory=False),
        )
        changes = precision_effect(Folder(out), 120)
    return [
        row("distheat --help", "importing pandas", helped / python, seconds=helped),
        row("A rerun with nothing to do", "importing pandas", rerun / python, seconds=rerun),
        row(
            "The demo with no work, nothing cached",
            "the demo",
            empty / first,
            at_most=0.5,
            seconds_beside=first,
        ),
        row("Change of AUC in bfloat16 (absolute)", "float32", changes),
    ]
