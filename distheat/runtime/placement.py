"""Decides how many actors a stage gets, and which GPUs and cores each one reserves."""

import os
import secrets
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distheat.core.errors import UserError
from distheat.core.storage import Folder
from distheat.model.devices import Device
from distheat.settings.compute import ComputeSettings

_MOST_CPU_ACTORS_A_NODE = 8  # each holds its own JAX and compiled programs


@dataclass(frozen=True)
class Cluster:
    """The GPUs and cores that Ray offers to a command."""

    compute: ComputeSettings
    gpus: int  # that the work may use, counting those that an autoscaler can add; 0 on CPUs
    cores: tuple[int, ...]  # of each node that has any

    @classmethod
    def survey(cls, compute: ComputeSettings) -> "Cluster":
        """Ask the running Ray what it has."""
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        gpus = max(int(sum(node.get("GPU", 0) for node in nodes)), _gpus_on_demand())
        if compute.device == "gpu" and not gpus:
            raise UserError(
                "compute.device is gpu, but Ray finds no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES, "
                "or set compute.device=cpu."
            )
        cores = tuple(int(node["CPU"]) for node in nodes if node.get("CPU", 0) >= 1)
        return cls(compute, 0 if compute.device == "cpu" else gpus, cores or (1,))

    def pool_size(self, wanted: int | None) -> int:
        """The number of inference actors: `wanted`, capped by the devices, or by default one for each."""
        if self.gpus:
            return min(wanted or self.gpus, self.gpus)
        usual = sum(min(cores, _MOST_CPU_ACTORS_A_NODE) for cores in self.cores)
        return min(wanted or usual, 2 * sum(self.cores))

    def require_trainers(self, trainers: int) -> None:
        """Refuse more trainers than the devices can run."""
        if self.gpus and trainers > self.gpus:
            raise UserError(
                f"train.workers is {trainers}, and each needs a GPU of its own, but there are {self.gpus}. "
                "Lower train.workers, or set compute.device=cpu."
            )
        if not self.gpus and trainers > 4 * sum(self.cores):
            raise UserError(
                f"train.workers is {trainers}, far more than the {sum(self.cores)} CPU cores. Lower it."
            )

    def device(self, actors: int) -> Device:
        """The GPU or the share of cores that each actor gets, if there are `actors` of them."""
        a_node = -(-actors // len(self.cores))
        return Device(gpu=bool(self.gpus), cores=max(1, min(self.cores) // a_node))

    def reservation(self, actors: int) -> dict[str, float]:
        """The resources to ask Ray for, for each actor.

        A CPU actor reserves only half of the cores that it uses, so that Ray Data's tasks can run beside it.
        """
        if self.gpus:
            return {"num_cpus": 0, "num_gpus": 1}
        share = min(self.device(actors).cores, sum(self.cores) / actors) / 2
        return {"num_cpus": int(share) or int(share * 100) / 100, "num_gpus": 0}

    def actor_options(self, actors: int) -> dict[str, Any]:
        """Ray's options for each actor: its reservation, and a spread over the nodes."""
        return self.reservation(actors) | {"scheduling_strategy": "SPREAD"}

    def require_visible(self, paths: list[str], out: Folder) -> None:
        """Refuse local paths that another node cannot see.

        The run folder is tested with a marker file, since a node may have a folder of that name on its own
        disk.
        """
        here = ray.get_runtime_context().get_node_id()
        others = [n for n in ray.nodes() if n["Alive"] and n["NodeID"] != here and n["Resources"].get("CPU")]
        if not others and (_gpus_on_demand() or not ray.cluster_resources().get("CPU")):
            strategies: list[Any] = ["DEFAULT"]  # a node that is yet to be started
        else:
            strategies = [NodeAffinitySchedulingStrategy(node["NodeID"], soft=True) for node in others]
        if not strategies:
            return
        marker = f".visible-{secrets.token_hex(8)}"
        wanted = {path: f"{path}/{marker}" if path == out.url else path for path in paths}
        if out.is_local:
            out.write_bytes(marker, b"")
        try:
            probe = ray.remote(num_cpus=0.01)(_unseen)
            asked = [probe.options(scheduling_strategy=one).remote(wanted) for one in strategies]
            answers, _ = ray.wait(asked, num_returns=len(asked), timeout=self.compute.wait_seconds)
            unseen = [path for answer in ray.get(answers) for path in answer]
        finally:
            if out.is_local:
                out.remove(marker)
        if unseen:
            raise UserError(
                f"The cluster's workers cannot see {unseen[0]}. Put it on s3://, gs:// or a disk that all "
                "nodes share."
            )


def _unseen(paths: dict[str, str]) -> list[str]:
    return [name for name, path in paths.items() if not os.path.exists(path)]


def _gpus_on_demand() -> int:
    """The most GPUs that the cluster's autoscaler may start; 0 without one."""
    most = ray._private.state.state.get_max_resources_from_cluster_config() or {}
    return int(min(most.get("GPU", 0), 4096))
