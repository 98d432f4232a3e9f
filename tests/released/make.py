"""Keeps a run folder as this release writes it: python -m tests.released.make NAME

Add one whenever a stored format gets a new version. Never replace one: users have folders like it.
The study is NAME.yaml if there is such a file, as for options/gated, and otherwise study.yaml.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from distheat.core.storage import Folder
from distheat.verify.results import Results

HERE = Path(__file__).parent


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


def make(name):
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(HERE / f"{name}.tar.xz", "x:xz") as archive:
        out, store = Path(scratch, "run"), f"tracking.uri=sqlite:///{scratch}/mlflow.db"
        study = own if (own := HERE / f"{name}.yaml").exists() else HERE / "study.yaml"
        arguments = [sys.executable, "-m", "distheat", "run", study, store, "--out", out]
        subprocess.run(arguments, check=True, env=os.environ | {"XDG_DATA_HOME": f"{scratch}/data"})
        # What names this machine goes, and so do the figures, which are large and are drawn again.
        for folder in ("logs", "results/figures"):
            shutil.rmtree(out / folder)
        for file in (".lock", "tracking.json", "results/report.html"):
            (out / file).unlink()
        results = Results.read(Folder(out / "results"))
        summary = json.loads(json.dumps(results.summary).replace(scratch, "."))
        Results(results.tables, summary).write(Folder(out / "results"))
        archive.add(out, "run", filter=anonymous)
        if (code := Path(scratch, "data/distheat/code")).exists():
            for copy in code.iterdir():
                copy.write_text(copy.read_text().replace(str(HERE.resolve().parents[1]), "."))
            archive.add(code, "data/distheat/code", filter=anonymous)


if __name__ == "__main__":
    make(sys.argv[1])
