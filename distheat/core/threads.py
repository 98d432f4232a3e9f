"""Spreads work on arrays over the cores that this process may use. NumPy and XLA let threads run at once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")
_MOST_THREADS = 8  # more would wait for the memory, or for Python's lock


def in_threads(work: Callable[[list[slice]], Result], rows: int, at_once: int) -> list[Result]:
    """Cut `rows` into slices of `at_once`, give each thread a run of them, and return what each found."""
    parts = [slice(first, first + at_once) for first in range(0, rows, at_once)]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    count = min(cores, len(parts), _MOST_THREADS)
    if count <= 1:
        return [work(parts)]
    runs = [
        parts[len(parts) * number // count : len(parts) * (number + 1) // count] for number in range(count)
    ]
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(work, runs))
