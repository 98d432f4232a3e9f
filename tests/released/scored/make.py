"""Keeps a folder of `score` as this release writes it: python -m tests.released.scored.make NAME

The archive also holds the simulated ensemble and what was issued from it. Never replace one.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.signal import lfilter

from distheat.core.storage import CHECKSUMS, Folder, checksum

HERE = Path(__file__).parent
SCORE = "score forecast.nc --obs obs.nc --climatology 2000 --validation 2000 --test 2001 --out run"
SETTINGS = "--quantiles 0.5,0.9 --powers 1,5 evaluate.resamples=100 data.simulated=true"
SETTINGS += " evaluate.events.warm.at_least=17degC evaluate.events.warm.days=2"
METHOD = "evaluate.methods.unbiased=ideas.py:Unbiased"
ISSUED = {
    "best.nc": "forecast run --date 2001-03-01",
    "best.csv": "forecast run --date 2001-03-01",
    "power.nc": "forecast run --date 2001-03-01 --method power",
    "export.nc": "export run",
    "export.csv": "export run --method emos_running",
}
IDEAS = """import numpy as np


class Unbiased:
    def sums(self, cases, truth):
        errors = np.bincount(cases.site, cases.members.mean(1) - truth, cases.sites)
        return {"errors": errors, "cases": np.bincount(cases.site, minlength=cases.sites)}

    def fit(self, sums):
        return {"bias": sums["errors"] / sums["cases"]}

    def score(self, cases, threshold):
        return cases.members.mean(1) - self.state["bias"][cases.site]
"""


def write_inputs(folder):
    random, days = np.random.default_rng(0), pd.date_range("2000-01-01", "2001-04-30")
    weather, bias = (lfilter([1], [1, -phi], random.normal(size=(len(days), 3)), 0) for phi in (0.7, 0.97))
    valid = np.arange(len(days) - 2)[:, None] + [1, 2]
    centre = (weather + 0.2 * bias)[valid] + 0.6 * random.normal(size=(*valid.shape, 3))
    members = centre[:, :, None] + 0.5 * random.normal(size=(*valid.shape, 6, 3))
    station, attrs = ["north", "south", "west"], {"units": "degC"}
    axes = {"start": days[:-2], "lead": ("lead", [1, 2], {"units": "days"}), "member": range(6)}
    for name, values, coords in (("forecast", members, axes), ("obs", weather, {"time": days})):
        values, coords = (15 + 2 * values).round(1).astype("f4"), coords | {"station": station}
        xr.DataArray(values, coords, list(coords), name, attrs).to_netcdf(folder / f"{name}.nc")
        os.utime(folder / f"{name}.nc", (0, 0))  # as in the archive
    (folder / "ideas.py").write_text(IDEAS)


def forget_folder(file, folder):
    stored = xr.load_dataset(file)
    texts = {key: text for key, text in stored.attrs.items() if isinstance(text, str)}
    stored.attrs |= {key: text.replace(f"{folder}/", "") for key, text in texts.items()}
    stored.to_netcdf(file)


def forget_machine(folder, scratch):
    """Take this machine's paths out of the JSON files, and bring their checksums up to date."""
    for file in folder.rglob("*.json"):
        file.write_text(file.read_text().replace(f"{folder}/", "").replace(scratch, "."))
    record = json.loads((folder / "run/run.json").read_text())
    del record["checksum"]
    Folder(folder / "run").write_sealed("run.json", record)
    for place in (file.parent for file in sorted(folder.rglob(CHECKSUMS), key=lambda f: -len(f.parts))):
        listed = Folder(place).checksums()
        changed = {name: checksum((place / name).read_bytes()) for name in listed if name.endswith(".json")}
        Folder(place).write_checksums(listed | changed)


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def make(name):
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(HERE / f"{name}.tar.xz", "x:xz") as archive:
        folder = Path(scratch, "study")
        (folder / "issued").mkdir(parents=True)
        write_inputs(folder)
        lines = [f"{line} --out issued/{file}" for file, line in ISSUED.items()]
        for line in (f"{SCORE} {SETTINGS} {METHOD}", *lines):
            arguments = [sys.executable, "-m", "distheat", *line.split()]
            subprocess.run(arguments, check=True, cwd=folder, env=os.environ | {"XDG_DATA_HOME": scratch})
        # What names this machine goes, and so do the figures, which are large and are drawn again.
        for pattern in ("run/logs", "run/results/figures", "__pycache__"):
            shutil.rmtree(folder / pattern, ignore_errors=True)
        for pattern in ("run/.lock", "run/tracking.json", "run/results/report.html", "issued/*.png"):
            for file in folder.glob(pattern):
                file.unlink()
        forget_machine(folder, scratch)
        for file in folder.glob("issued/*.nc"):
            forget_folder(file, folder)
        archive.add(folder, ".", filter=anonymous)


if __name__ == "__main__":
    make(sys.argv[1])
