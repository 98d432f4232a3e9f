"""cluster.yaml and jobs/, checked with Ray's own code. Nothing here starts a cluster."""

import json
import os
import re
import subprocess
import sys
import zipfile
from importlib import metadata, resources
from pathlib import Path

import jsonschema
import pytest
import yaml

from distheat.settings.loading import load_settings

ROOT = Path(__file__).parents[2]
CLUSTER = yaml.safe_load((ROOT / "cluster.yaml").read_text())
NODES = CLUSTER["available_node_types"]
COMMANDS = [command for key, commands in CLUSTER.items() if key.endswith("_commands") for command in commands]


def test_the_cluster_passes_rays_schema():
    schema = json.loads((resources.files("ray") / "autoscaler" / "ray-schema.json").read_text())
    jsonschema.validate(CLUSTER, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(CLUSTER | {"idle_minutes": 1}, schema)
    assert sum(node.get("max_workers", 0) for node in NODES.values()) == CLUSTER["max_workers"]


def test_the_cluster_is_closed():
    assert CLUSTER["auth_mode"] == "token" and CLUSTER["provider"]["use_internal_ips"]
    for node in NODES.values():  # with no interface named, Ray adds a public address
        assert [list(interface) for interface in node["node_config"]["networkInterfaces"]] == [["subnetwork"]]
    assert "--dashboard-host=127.0.0.1" in CLUSTER["head_start_ray_commands"][-1]
    assert not re.search(r"0\.0\.0\.0|credentials|private_key|password|AUTH_TOKEN", json.dumps(CLUSTER))


def test_workers_cost_nothing_when_idle():
    workers = [node for name, node in NODES.items() if name != CLUSTER["head_node_type"]]
    assert any(node["resources"].get("GPU") for node in workers) and CLUSTER["idle_timeout_minutes"] > 0
    for node in workers:
        assert node["min_workers"] == 0 and node["node_config"]["scheduling"]["provisioningModel"] == "SPOT"


def test_every_node_has_rsync_before_ssh_answers():
    for node in NODES.values():
        (item,) = node["node_config"]["metadata"]["items"]
        assert item["key"] == "user-data" and item["value"].startswith("#cloud-config\n")
        (command,) = yaml.safe_load(item["value"])["bootcmd"]
        assert "install --yes rsync" in command
        assert subprocess.run(["bash", "-n", "-c", command]).returncode == 0


def test_the_slurm_script_becomes_distheat_on_its_own_node(tmp_path):
    """The program that it starts here only reports how it was started."""
    program = tmp_path / ".venv" / "bin" / "distheat"
    program.parent.mkdir(parents=True)
    program.write_text('#!/bin/sh\nprintf "%s\\n" $$ "${RAY_ADDRESS:-none}" "$@"\nexit 2\n')
    program.chmod(0o755)
    arguments = ["run", "my study.yaml", "--out", "runs/a"]
    command, environment = (
        ["bash", ROOT / "jobs" / "slurm.sh", *arguments],
        os.environ | {"RAY_ADDRESS": "auto"},
    )
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, text=True) as job:
        assert (job.stdout.read().splitlines(), job.wait()) == ([str(job.pid), "none", *arguments], 2)


def test_nodes_get_the_versions_that_are_tested():
    assert all((ROOT / source).is_file() for source in CLUSTER["file_mounts"].values())
    pins = (ROOT / "constraints.txt").read_text().split()
    assert {f"{name}=={metadata.version(name)}" for name in ("ray", "jax", "mlflow")} <= set(pins)
    installs = [command for command in COMMANDS if "pip install" in command]
    assert installs and all("==" in command or "constraints.txt" in command for command in installs)


@pytest.mark.parametrize("command", COMMANDS, ids=range(len(COMMANDS)))
def test_commands_are_valid_shell(command):
    assert subprocess.run(["bash", "-n", "-c", command]).returncode == 0


def test_the_upload_is_the_package_the_jobs_and_the_examples(tmp_path):
    from ray._private.runtime_env.packaging import create_package

    environment = yaml.safe_load((ROOT / "jobs" / "runtime_env.yaml").read_text())
    package = tmp_path / "upload.zip"
    create_package(
        str(ROOT / environment["working_dir"]),
        package,
        excludes=environment["excludes"],
        include_gitignore=True,
    )
    with zipfile.ZipFile(package) as upload:
        files = {name for name in upload.namelist() if not name.endswith("/")}
    tops = ("distheat", "jobs", "examples")
    present = [path for top in tops for path in (ROOT / top).rglob("*") if path.is_file()]
    assert files == {str(path.relative_to(ROOT)) for path in present if "__pycache__" not in path.parts}
    assert package.stat().st_size < 4e6


def test_the_smoke_job_needs_no_download():
    settings = load_settings(str(ROOT / "jobs" / "smoke.yaml"))
    assert (settings.data.source, settings.train.workers) == (("simulated",), 2)


@pytest.mark.parametrize(
    ("address", "out", "cause"),
    [
        ({}, ["--out", "s3://bucket/run"], "inside `ray job submit`"),
        ({"RAY_ADDRESS": "127.0.0.1:9"}, ["--out", "runs/a"], "which Ray deletes"),
        ({"RAY_ADDRESS": "127.0.0.1:9"}, ["--out=file://."], "which Ray deletes"),
    ],
)
def test_the_entry_script_refuses_to_lose_a_run(address, out, cause):
    command = [sys.executable, "jobs/run.py", "run", "jobs/smoke.yaml", *out]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | address, capture_output=True, text=True)
    assert done.returncode == 2 and cause in done.stderr
