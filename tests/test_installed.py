"""distheat works away from its checkout. The libraries are this environment's, so no network is needed."""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).resolve().parents[1]


def call(*arguments, folder):
    ended = subprocess.run(list(map(str, arguments)), cwd=folder, capture_output=True, text=True)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def install(requirement, folder):
    """The `distheat` command of a new environment, and the files of its package."""
    home = folder / "environment"
    venv.create(home)
    (packages,) = home.glob("lib/*/site-packages")
    # A plain path: the link to the checkout, which is a .pth file there, is not followed.
    (packages / "libraries.pth").write_text(sysconfig.get_path("purelib"))
    pip = (home / "bin" / "python", "-m", "pip", "install", "--no-index", "--no-deps", "--no-build-isolation")
    call(*pip, "--ignore-installed", requirement, folder=folder)
    where = call(home / "bin" / "python", "-c", "import distheat; print(distheat.__file__)", folder=folder)
    assert Path(where.strip()).is_relative_to(home)
    files = [path for path in (packages / "distheat").rglob("*") if path.is_file()]
    return home / "bin" / "distheat", {str(f.relative_to(packages)) for f in files if f.suffix != ".pyc"}


def test_the_demo_from_a_wheel_beats_damped_persistence(tmp_path):
    call(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, folder=ROOT)
    distheat, _ = install(next(tmp_path.glob("*.whl")), tmp_path)
    printed = call(distheat, "run", "demo", "--out", "run", folder=tmp_path)
    results = tmp_path / "run" / "results"
    assert "simulated" in printed.lower() and (results / "report.html").exists()
    assert json.loads((results / "summary.json").read_text())["mlflow_run_id"]
    rmse = pd.read_csv(results / "errors.csv").query("split == 'test'").set_index(["method", "lead"])["rmse"]
    assert rmse["mean", 1] < rmse["damped_persistence", 1]


def test_a_git_url_installs_every_file_that_a_run_needs(tmp_path):
    """The wheel above has shown that a run works from the checkout's files."""
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs a git checkout")
    distheat, files = install(f"git+{ROOT.as_uri()}", tmp_path)
    committed = call("git", "ls-tree", "-r", "--name-only", "HEAD", "distheat", folder=ROOT)
    assert files == set(committed.splitlines())
    assert call(distheat, "--version", folder=tmp_path).startswith("distheat ")
