"""A small whole run beside the first release, in turns, with nothing compiled or cached."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.commands import cost
from benchmarks.timing import row

RELEASED = "4af49f3"
PROJECT = Path(__file__).parents[1]


def beside_released(work, study, turns, at_most):
    """The row of a study that both versions run. The release comes from the project's git history."""
    with TemporaryDirectory() as released:
        files = subprocess.run(["git", "archive", RELEASED], cwd=PROJECT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", released], input=files.stdout, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", f"{released}/distheat"], check=True)
        times = [[_seconds(source, study) for source in (PROJECT, released)] for _ in range(turns)]
    ours, theirs = np.transpose(times)
    return row(
        work, f"release {RELEASED}", ours / theirs, at_most=at_most, seconds=ours, seconds_beside=theirs
    )


def _seconds(source, study):
    with TemporaryDirectory() as scratch:
        out = Path(scratch, "run")
        return cost("run", study, "--out", out, scratch=scratch, watch_memory=False, source=source).seconds


def measure(quick=False):
    study = PROJECT / ("tests/tiny.yaml" if quick else "benchmarks/small.yaml")
    return [beside_released("A small whole run, nothing compiled", study, 1 if quick else 3, 0.6)]
