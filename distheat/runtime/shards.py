"""A shard is the unit of inference work: the start dates of one year, or of part of one."""

from collections.abc import Callable, Sequence

import numpy as np

from distheat.core.calendars import Calendar

# Works through the shard with these starts, and calls back with the number of starts newly done.
ShardTask = Callable[[np.ndarray, Callable[[int], None]], None]
_LEAST_SHARDS = 4


def year_shards(starts: np.ndarray, done: np.ndarray, calendar: Calendar, workers: int) -> list[np.ndarray]:
    """The starts that are not `done` (a mask of them) as shards, one for each year.

    Years are cut further where there would be too few shards to keep all workers busy, and so are the last
    few if they would leave workers idle.
    """
    years = calendar.years(starts)
    longest = -(-len(starts) // max(_LEAST_SHARDS, 2 * workers))
    ends = np.flatnonzero((np.diff(years) != 0) | (np.diff(done) != 0)) + 1
    runs = [run for run in np.split(np.arange(len(starts)), ends) if len(run) and not done[run[0]]]
    shards = [starts[part] for run in runs for part in np.array_split(run, -(-len(run) // longest))]
    odd = len(shards) % workers
    whole, last = shards[: len(shards) - odd], shards[len(shards) - odd :]
    return whole + [part for shard in last for part in np.array_split(shard, min(workers // odd, len(shard)))]


def run_inline(task: ShardTask, shards: Sequence[np.ndarray], report: Callable[[int], None]) -> None:
    """Run `task` on every shard in this process, calling `report` with the number of starts done."""
    done = 0

    def advance(count: int) -> None:
        nonlocal done
        done += count
        report(done)

    for shard in shards:
        task(shard, advance)
