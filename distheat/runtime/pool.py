"""A pool of actors, one for each GPU or share of CPUs, that works through shards and replaces its dead."""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import ray

from distheat.model.devices import Device, memory_explained, require_gpu, use_device
from distheat.runtime.failures import LOST, after_loss, gave_up, no_room, unwrapped
from distheat.runtime.placement import Cluster
from distheat.runtime.progress import Display
from distheat.runtime.shards import ShardTask

_POLL_SECONDS = 0.5
_HEAD_START_SECONDS = 30  # for which a shard is kept for an actor that is still starting


class ShardWorker:
    def __init__(self, device: Device) -> None:
        self.device, self.done = device, 0

    def start(self) -> None:
        use_device(self.device)
        if self.device.gpu:
            require_gpu()

    def run(self, task: ShardTask, shard: np.ndarray) -> None:
        try:
            with memory_explained():
                task(shard, self._advance)
        finally:
            self.done = 0

    def progress(self) -> int:
        return self.done

    def _advance(self, count: int) -> None:
        self.done += count


@dataclass
class _Slot:
    actor: Any
    call: ray.ObjectRef | None  # its start, or its shard; None while it is idle
    shard: int | None = None
    poll: ray.ObjectRef | None = None
    done: int = 0
    born: float = field(default_factory=time.monotonic)

    @property
    def starting(self) -> bool:
        return self.call is not None and self.shard is None


class Pool:
    def __init__(self, cluster: Cluster, wanted: int | None, display: Display) -> None:
        self._cluster, self._size, self._display = cluster, cluster.pool_size(wanted), display
        self._slots: list[_Slot] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for slot in self._slots:
            ray.kill(slot.actor)

    def run(self, task: ShardTask, shards: Sequence[np.ndarray], report: Callable[[int], None]) -> None:
        self._slots += [self._new_slot() for _ in range(min(self._size, len(shards)) - len(self._slots))]
        compute, shared = self._cluster.compute, ray.put(task)
        queue, finished, losses = deque(range(len(shards))), 0, Counter[int | None]()
        last_active = time.monotonic()
        while queue or any(slot.shard is not None for slot in self._slots):
            now = time.monotonic()
            kept = sum(slot.starting and now - slot.born < _HEAD_START_SECONDS for slot in self._slots)
            for slot in self._slots:
                if slot.call is None and len(queue) > kept:
                    slot.shard = queue.popleft()
                    slot.call = slot.actor.run.remote(shared, shards[slot.shard])
            if not all(slot.starting for slot in self._slots):
                last_active = now
            elif now - last_active > compute.wait_seconds:
                raise no_room("a worker", compute.wait_seconds)

            ready, _ = ray.wait([slot.call for slot in self._slots if slot.call], timeout=_POLL_SECONDS)
            for place, slot in enumerate(self._slots):
                if slot.call not in ready:
                    self._poll(slot)
                    continue
                try:
                    with unwrapped():
                        ray.get(slot.call)
                except LOST as error:
                    after_loss(error)
                    losses[slot.shard] += 1
                    if losses[slot.shard] > compute.retries * (self._size if slot.shard is None else 1):
                        raise gave_up("a shard", compute.retries, error) from error
                    self._display.say("A worker was lost. Another takes its place.")
                    ray.kill(slot.actor)
                    self._slots[place] = self._new_slot()
                    if slot.shard is not None:
                        queue.appendleft(slot.shard)
                else:
                    finished += 0 if slot.shard is None else len(shards[slot.shard])
                    self._slots[place] = _Slot(slot.actor, None)
            report(finished + sum(slot.done for slot in self._slots))

    def _new_slot(self) -> _Slot:
        options = self._cluster.actor_options(self._size) | {"max_concurrency": 2}
        actor: Any = ray.remote(ShardWorker).options(**options).remote(self._cluster.device(self._size))
        return _Slot(actor, actor.start.remote())

    @staticmethod
    def _poll(slot: _Slot) -> None:
        if slot.poll and ray.wait([slot.poll], timeout=0)[0]:
            try:
                slot.done = max(slot.done, ray.get(slot.poll))
            except LOST:
                return  # its shard fails too
            slot.poll = None
        if slot.shard is not None and slot.poll is None:
            slot.poll = slot.actor.progress.remote()
