"""The options that a process gets with a GPU, read back where there is none."""

import json
import os
import subprocess
import sys

import pytest

AS_ON_A_GPU = """
import json, os
from distheat.model.devices import Device, use_device
use_device(Device(gpu=True))
import jax
jax.config.update("jax_platforms", "cpu")
square = jax.numpy.ones((2, 2))  # XLA starts here, and ends the process if it does not know a flag
product = jax.export.export(jax.jit(lambda x: x @ x), platforms=["cuda"])(square).mlir_module()
print(json.dumps([sorted(os.environ["XLA_FLAGS"].split()), "HIGHEST" in product]))
"""
FASTER = {"XLA_FLAGS": "--xla_gpu_deterministic_ops=false", "JAX_DEFAULT_MATMUL_PRECISION": "tensorfloat32"}


@pytest.mark.parametrize(("own", "exact"), [({}, True), (FASTER, False)])
@pytest.mark.slow
def test_a_gpu_is_exact_unless_told_otherwise_and_no_trainer_waits_for_autotuning(own, exact):
    environment = {name: value for name, value in os.environ.items() if name not in FASTER} | own
    printed = subprocess.check_output([sys.executable, "-c", AS_ON_A_GPU], env=environment)
    flags = [f"--xla_gpu_deterministic_ops={str(exact).lower()}", "--xla_gpu_shard_autotuning=false"]
    assert json.loads(printed) == [flags, exact]
