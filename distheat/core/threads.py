"""Spreads work on arrays over the cores that this process may use. NumPy and XLA let threads run at once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")
_MOST_THREADS = 8  # more would wait for the memory, or for Python's lock


def usable_cores() -> int:
    """The number of cores that this process may be scheduled on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(work: Callable[[list[slice]], Result], rows: int, at_once: int) -> list[Result]:
    """The result of `work` in each thread, which is given a run of slices of `at_once` of the `rows`."""
    parts = [slice(first, first + at_once) for first in range(0, rows, at_once)]
    count = min(usable_cores(), len(parts), _MOST_THREADS)
    if count <= 1:
        return [work(parts)]
    runs = [
        parts[len(parts) * number // count : len(parts) * (number + 1) // count] for number in range(count)
    ]
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(work, runs))
