"""Works through shards on a pool of actors, one for each GPU or share of CPUs, and replaces any that die."""

import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import ray

from distheat.model.devices import Device, memory_explained, require_gpu, use_device
from distheat.runtime.failures import LOST, after_loss, gave_up, no_room, stalled, unwrapped
from distheat.runtime.placement import Cluster
from distheat.runtime.progress import Display
from distheat.runtime.shards import ShardTask

_POLL_SECONDS = 0.5
_HEAD_START_SECONDS = 30  # for which a shard is kept for an actor that is still starting


class ShardWorker:
    """The actor. It runs one shard at a time, and reports its progress meanwhile."""

    def __init__(self, device: Device) -> None:
        self.device, self.done = device, 0

    def start(self) -> None:
        """Point JAX at this actor's device."""
        use_device(self.device)
        if self.device.gpu:
            require_gpu()

    def run(self, task: ShardTask, shard: np.ndarray) -> None:
        """Run the task on one shard."""
        try:
            with memory_explained():
                task(shard, self._advance)
        finally:
            self.done = 0

    def progress(self) -> int:
        """The number of starts done in the current shard."""
        return self.done

    def _advance(self, count: int) -> None:
        self.done += count


@dataclass
class _ActorState:
    """An actor, and the driver's knowledge of what it is doing."""

    handle: Any
    call: ray.ObjectRef | None  # its start, or its shard; None while it is idle
    shard: int | None = None
    poll: ray.ObjectRef | None = None
    done: int = 0
    born: float = field(default_factory=time.monotonic)

    @property
    def starting(self) -> bool:
        """Whether it has yet to finish `ShardWorker.start`."""
        return self.call is not None and self.shard is None


class Pool:
    """Actors that start with the first shards, and end with the `with` block."""

    def __init__(self, cluster: Cluster, wanted: int | None, display: Display) -> None:
        self._cluster, self._size, self._display = cluster, cluster.pool_size(wanted), display
        self._actors: list[_ActorState] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.dismiss()

    def dismiss(self) -> None:
        """End the actors. Further shards would start new ones."""
        while self._actors:
            ray.kill(self._actors.pop().handle)

    def run(self, task: ShardTask, shards: Sequence[np.ndarray], report: Callable[[int], None]) -> None:
        """Run `task` on every shard, calling `report` now and then with the number of starts done."""
        self._actors += [self._new_actor() for _ in range(min(self._size, len(shards)) - len(self._actors))]
        compute, shared = self._cluster.compute, ray.put(task)
        queue, finished, losses = deque(range(len(shards))), 0, Counter[int | None]()
        last_active, reported = time.monotonic(), 0
        last_moved = last_active
        while queue or any(state.shard is not None for state in self._actors):
            now = time.monotonic()
            kept = sum(state.starting and now - state.born < _HEAD_START_SECONDS for state in self._actors)
            for state in self._actors:
                if state.call is None and len(queue) > kept:
                    state.shard = queue.popleft()
                    state.call = state.handle.run.remote(shared, shards[state.shard])
            if not all(state.starting for state in self._actors):
                last_active = now
            elif now - last_active > compute.wait_seconds:
                raise no_room("a worker", compute.wait_seconds)
            if all(state.shard is None for state in self._actors):
                last_moved = now
            elif now - last_moved > compute.stall_seconds:
                raise stalled("The work on the shards", compute.stall_seconds)

            ready, _ = ray.wait([state.call for state in self._actors if state.call], timeout=_POLL_SECONDS)
            for place, state in enumerate(self._actors):
                if state.call not in ready:
                    self._poll(state)
                    continue
                try:
                    with unwrapped():
                        ray.get(state.call)
                except LOST as error:
                    after_loss(error)
                    losses[state.shard] += 1
                    if losses[state.shard] > compute.retries * (self._size if state.shard is None else 1):
                        raise gave_up("a shard", compute.retries, error) from error
                    self._display.say("A worker was lost. Another takes its place.")
                    ray.kill(state.handle)
                    self._actors[place] = self._new_actor()
                    if state.shard is not None:
                        queue.appendleft(state.shard)
                else:
                    finished += 0 if state.shard is None else len(shards[state.shard])
                    self._actors[place] = _ActorState(state.handle, None)
            done = finished + sum(state.done for state in self._actors)
            if ready or done != reported:
                last_moved, reported = time.monotonic(), done
            report(done)

    def _new_actor(self) -> _ActorState:
        options = self._cluster.actor_options(self._size, fed=False) | {"max_concurrency": 2}
        actor: Any = ray.remote(ShardWorker).options(**options).remote(self._cluster.device(self._size))
        return _ActorState(actor, actor.start.remote())

    @staticmethod
    def _poll(state: _ActorState) -> None:
        """Ask a busy actor for its progress, without waiting for the answer."""
        if state.poll and ray.wait([state.poll], timeout=0)[0]:
            try:
                state.done = max(state.done, ray.get(state.poll))
            except LOST:
                return  # its shard fails too
            state.poll = None
        if state.shard is not None and state.poll is None:
            state.poll = state.handle.progress.remote()
