"""Runs numbered pieces of work as Ray Data tasks, and streams their results."""

import math
import secrets
import time
from collections.abc import Callable, Generator
from dataclasses import dataclass
from typing import Any

import ray
import ray.data
from ray.data.exceptions import ExecutionTimeoutError

from distheat.core.errors import RunError, relying_on
from distheat.runtime.failures import stalled, unwrapped
from distheat.settings.compute import STALL_SECONDS

_TURN_SECONDS = 0.03


def stream(
    work: Callable[[int], Any],
    count: int,
    *,
    cpus: float,
    retries: int,
    stall_seconds: float = STALL_SECONDS,
    ordered: bool = False,
    at_once: int | None = None,
    held_bytes: float = math.inf,
) -> Generator[ray.ObjectRef]:
    """References to the Arrow tables `work(0)`, `work(1)`, ..., which stay on the nodes that made them.

    Args:
        work: Makes the table of a number.
        count: How many tables there are.
        cpus: The cores that each task reserves.
        retries: How often a task is begun again after its worker has died.
        stall_seconds: How long to wait while no table at all is made or taken.
        ordered: Whether the tables come in the order of their numbers, rather than as they are finished.
        at_once: The most tasks that run at a time; by default, as many as there are cores for.
        held_bytes: No task starts while the tables that are waiting or in use take about this much.
    """
    context = ray.data.DataContext.get_current().copy()
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    context.execution_options.preserve_order = ordered
    context.execution_options.resource_limits = ray.data.ExecutionResources.for_limits(
        object_store_memory=held_bytes
    )
    context.target_max_block_size = None  # one table for each piece, however large
    context.execution_no_progress_timeout_s = stall_seconds
    with relying_on("ray", "pace Ray Data"):
        context.custom_execution_callback_classes = [*context.custom_execution_callback_classes, _paced()]
    attempts = _Attempts(f"distheat-{secrets.token_hex(8)}", retries + 1)
    pool = ray.data.TaskPoolStrategy(size=at_once)
    try:
        with unwrapped(), ray.data.DataContext.current(context):
            source = _NumberedTasks(work, count, attempts)
            dataset = ray.data.read_datasource(source, override_num_blocks=count, num_cpus=cpus, compute=pool)
        with unwrapped():
            for bundle in dataset.iter_internal_ref_bundles():
                yield from bundle.block_refs
    except ExecutionTimeoutError as error:
        raise stalled("Reading the data", stall_seconds) from error
    except _BegunTooOften as error:
        raise ray.exceptions.WorkerCrashedError from error
    finally:
        attempts.forget()


def _paced() -> type:
    """A hook that slows Ray Data's scheduler, which would spin on a core whenever it has to hold back."""
    from ray.data._internal.execution.execution_callback import ExecutionCallback

    class Paced(ExecutionCallback):
        turned = 0.0

        def on_execution_step(self, executor: object) -> None:
            time.sleep(max(0, self.turned + _TURN_SECONDS - time.monotonic()))
            self.turned = time.monotonic()

    return Paced


class _BegunTooOften(RunError):
    """Raised in a task whose earlier workers all died."""


@dataclass(frozen=True)
class _Attempts:
    """Counts in Ray's own store how often each task has begun, since Ray Data would try for ever."""

    name: str
    most: int

    def begin(self, number: int) -> None:
        with relying_on("ray", "count the attempts at a task"):
            from ray.experimental.internal_kv import _internal_kv_put

            keys = (f"{self.name}/{number}/{attempt}" for attempt in range(self.most))
            if all(_internal_kv_put(key, b"begun", overwrite=False) for key in keys):  # true if it was there
                raise _BegunTooOften

    def forget(self) -> None:
        with relying_on("ray", "count the attempts at a task"):
            from ray.experimental.internal_kv import _internal_kv_del

            if ray.is_initialized():
                _internal_kv_del(self.name, del_by_prefix=True)


class _NumberedTasks(ray.data.Datasource):
    """A source with one read task for each number from 0 to `count` - 1."""

    def __init__(self, work: Callable[[int], Any], count: int, attempts: _Attempts) -> None:
        super().__init__()
        # Stored once for all tasks: the description of a long archive takes megabytes.
        self.work, self.count, self.attempts = ray.put(work), count, attempts

    def estimate_inmemory_data_size(self) -> None:
        return None

    def get_read_tasks(self, parallelism: int, *_: Any, **__: Any) -> list[ray.data.ReadTask]:
        unknown = ray.data.block.BlockMetadata(
            num_rows=None, size_bytes=None, exec_stats=None, input_files=None
        )
        return [ray.data.ReadTask(_reader(self.work, n, self.attempts), unknown) for n in range(self.count)]


def _reader(work: ray.ObjectRef, number: int, attempts: _Attempts) -> Callable[[], list[Any]]:
    def read() -> list[Any]:  # Ray Data asks for its __name__, which a functools.partial lacks
        attempts.begin(number)
        return [ray.get(work)(number)]

    return read
