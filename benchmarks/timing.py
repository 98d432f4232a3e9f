"""Times things side by side, and turns the times into rows of the table."""

import importlib
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np

RESULTS = Path(__file__).with_name("results")


def has_gpu():
    """Whether this machine has an NVIDIA GPU."""
    tool = shutil.which("nvidia-smi")
    return bool(tool) and "GPU" in subprocess.run([tool, "-L"], capture_output=True, text=True).stdout


def measure(name, quick):
    """The rows of one benchmark. It is to be the only one of its process."""
    if name not in ("sweep", "network") or not has_gpu():
        os.environ["JAX_PLATFORMS"] = "cpu"  # a GPU is for the actors
    return importlib.import_module(f"benchmarks.{name}").measure(quick)


def seconds(work):
    """The time that one call of `work` takes."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def side_by_side(repeats, *works):
    """Seconds (works, repeats). Each is warmed up, and they take turns so that all meet the same machine."""
    for work in works:
        work()
    return np.array([[seconds(work) for work in works] for _ in range(repeats)]).T


def row(work, beside, ratios, at_least=None, at_most=None, **details):
    """A row of the table: the median and range of `ratios`, and whether the median meets its target."""
    ratio = float(np.median(ratios))
    target, met = "", None
    if at_least is not None:
        target, met = f"at least {at_least:g}", ratio >= at_least
    if at_most is not None:
        target, met = f"at most {at_most:g}", ratio <= at_most
    spread = {"low": float(np.min(ratios)), "high": float(np.max(ratios))}
    medians = {name: float(np.median(values)) for name, values in details.items()}
    return {"work": work, "beside": beside, "ratio": ratio, **spread, "target": target, "met": met, **medians}
