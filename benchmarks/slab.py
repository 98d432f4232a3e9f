"""A whole run of jobs/slab-paper.yaml beside the first release. It needs that study's data, and an hour."""

from glob import glob

from benchmarks.runs import PROJECT, beside_released
from distheat.settings.loading import load_settings

STUDY = PROJECT / "jobs" / "slab-paper.yaml"


def measure(quick=False):
    if quick or not all(map(glob, load_settings(str(STUDY), []).data.source)):
        print(f"Left out: it has no quick form, and needs the data.source of {STUDY}.")
        return []
    return [beside_released(f"A whole run of jobs/{STUDY.name}", STUDY, 1, 0.7)]
