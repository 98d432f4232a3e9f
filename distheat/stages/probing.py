"""Runs the self-check's work in actors that are placed as a run's own would be."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import ray

from distheat.grids.domain import Domain
from distheat.model.devices import Device, even_chunk, memory_explained, require_gpu, use_device
from distheat.runtime.failures import LOST, gave_up, no_room
from distheat.runtime.placement import Cluster
from distheat.settings.schema import Settings
from distheat.stages.train import gather

if TYPE_CHECKING:
    from distheat.model.probe import Measurement

TIMED_SECONDS = 3.0


class _Probe:
    """The actor. It imports JAX only once its device is chosen."""

    def start(self, device: Device, replicas: int) -> None:
        """Take the device."""
        use_device(device, replicas)
        if device.gpu:
            require_gpu()

    def measure(self, work: str, *arguments: Any) -> "Measurement":
        """The result of the function `work` of model/probe.py."""
        from distheat.model import probe

        with memory_explained():
            return getattr(probe, work)(*arguments)

    def is_placed(self) -> None:
        """An empty call, which returns once the cluster has found room for the actor."""


@dataclass(frozen=True)
class Probing:
    """Timed trials of a run's network on the cluster's devices.

    Attributes:
        fields: The number of daily input fields.
        compared: Whether each measurement comes with a CPU's of the same work, rather than with None.
    """

    cluster: Cluster
    settings: Settings
    domain: Domain
    fields: int
    compared: bool

    def train_step(self) -> tuple["Measurement", "Measurement | None"]:
        """One trainer's share of a step, without the exchange of gradients."""
        train = self.settings.train
        self.cluster.require_trainers(train.workers)
        own, device = train.batch_size // train.workers, self.cluster.device(train.workers)
        alone = self.settings.model_copy(
            update={"train": train.model_copy(update={"batch_size": own, "workers": 1})}
        )
        return self._both(
            "train_step", alone, train.workers, 1 if device.gpu else even_chunk(own, device.cores)
        )

    def forecast(self) -> tuple["Measurement", "Measurement | None"]:
        """One forecast by one actor of the pool."""
        return self._both("forecast", self.settings, self.cluster.pool_size(self.settings.infer.workers), 1)

    def _both(self, work: str, settings: Settings, actors: int, replicas: int) -> tuple[Any, Any]:
        cluster, seconds = self.cluster, self.cluster.compute.stall_seconds
        places = [(cluster.actor_options(actors), cluster.device(actors), replicas, TIMED_SECONDS)]
        if self.compared:  # half of the cores, so that the device's host is not held up
            places.append(({"num_cpus": 0.01}, Device(cores=max(1, min(cluster.cores) // 2)), 1, 0))
        with ExitStack() as stack:
            asked = []
            try:
                probes = [stack.enter_context(self._placed(options)) for options, *_ in places]
                for probe, (_, device, copies, timed) in zip(probes, places, strict=True):
                    asked.append(probe.start.remote(device, copies))
                    asked.append(probe.measure.remote(work, settings, self.domain, self.fields, timed))
                gather(asked[::2], seconds)
                measured = gather(asked[1::2], seconds)
            except LOST as error:
                raise gave_up("the self-check", 0, error) from error
        return measured[0], measured[1] if self.compared else None

    @contextmanager
    def _placed(self, options: dict[str, Any]) -> Iterator[Any]:
        actor: Any = ray.remote(_Probe).options(**options).remote()
        try:
            if ray.wait([actor.is_placed.remote()], timeout=self.cluster.compute.wait_seconds)[1]:
                raise no_room("the self-check", self.cluster.compute.wait_seconds)
            yield actor
        finally:
            ray.kill(actor)
