"""Runs numbered pieces of work as Ray Data tasks, and streams their results."""

from collections.abc import Callable, Iterator
from typing import Any

import ray
import ray.data

from distheat.runtime.failures import unwrapped


def stream(
    work: Callable[[int], Any], count: int, *, cpus: float, retries: int, ordered: bool = False
) -> Iterator[ray.ObjectRef]:
    """References to the Arrow tables `work(0)`, `work(1)`, ..., which stay on the nodes that made them."""
    context = ray.data.DataContext.get_current().copy()
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    context.execution_options.preserve_order = ordered
    context.target_max_block_size = None  # one table for each piece, however large
    bounded = {"max_retries": retries}  # Ray Data would try for ever
    with unwrapped(), ray.data.DataContext.current(context):
        dataset = ray.data.read_datasource(
            _NumberedTasks(work, count), override_num_blocks=count, num_cpus=cpus, ray_remote_args=bounded
        )
    with unwrapped():
        for bundle in dataset.iter_internal_ref_bundles():
            yield from bundle.block_refs


class _NumberedTasks(ray.data.Datasource):
    """A source with one read task for each number from 0 to `count` - 1."""

    def __init__(self, work: Callable[[int], Any], count: int) -> None:
        super().__init__()
        # Stored once for all tasks: the description of a long archive takes megabytes.
        self.work, self.count = ray.put(work), count

    def estimate_inmemory_data_size(self) -> None:
        return None

    def get_read_tasks(self, parallelism: int, *_: Any, **__: Any) -> list[ray.data.ReadTask]:
        unknown = ray.data.block.BlockMetadata(
            num_rows=None, size_bytes=None, exec_stats=None, input_files=None
        )
        return [ray.data.ReadTask(_reader(self.work, n), unknown) for n in range(self.count)]


def _reader(work: ray.ObjectRef, number: int) -> Callable[[], list[Any]]:
    def read() -> list[Any]:  # Ray Data asks for its __name__, which a functools.partial lacks
        return [ray.get(work)(number)]

    return read
