"""The cores and memory that this process was given, which on a shared machine are not the machine's own."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

from distheat.core.threads import usable_cores
from distheat.settings.compute import ComputeSettings

_MEMBERSHIP = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


@dataclass(frozen=True)
class Allowance:
    """The cores, and the bytes of memory, that may be used of one machine."""

    cores: int
    memory: int

    def within(self, compute: ComputeSettings) -> "Allowance":
        """This allowance, lowered to `compute.cores` and `compute.memory_gb` where those are less."""
        memory = int(1e9 * compute.memory_gb) if compute.memory_gb else self.memory
        return Allowance(min(self.cores, compute.cores or self.cores), min(self.memory, memory))


def allowance(compute: ComputeSettings) -> Allowance:
    """The least of what the machine, the affinity, the control groups, Slurm and the settings allow."""
    cores = min([usable_cores(), *_group_cores(), *_slurm_cores()])
    memory = min([psutil.virtual_memory().total, *_group_memory(), *_slurm_memory()])
    return Allowance(max(1, int(cores)), memory).within(compute)


def _slurm_cores() -> list[int]:
    return _counts(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", ""))


def _slurm_memory() -> list[int]:
    """Slurm counts in MiB, and 0 stands for all of the node's."""
    of_node, of_core = (_counts(os.environ.get(f"SLURM_MEM_PER_{unit}", "")) for unit in ("NODE", "CPU"))
    return [size << 20 for size in of_node or [each * cores for each in of_core for cores in _slurm_cores()]]


def _group_cores() -> Iterator[float]:
    for group in _groups("cpu"):
        quota = _text(group / "cpu.max") or " ".join(
            _text(group / f"cpu.cfs_{name}_us") for name in ("quota", "period")
        )
        if len(times := _counts(quota)) == 2:
            yield times[0] / times[1]


def _group_memory() -> Iterator[int]:
    for group in _groups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from _counts(_text(group / name))


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups, of version 1 or 2, and of all groups above them.

    A scheduler limits the job's group, while the process lies in one below it.
    """
    for line in _text(_MEMBERSHIP).splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            root, own = _GROUPS / controller if controllers else _GROUPS, Path(name.lstrip("/"))
            yield from (root / group for group in (own, *own.parents))


def _counts(text: str) -> list[int]:
    """The positive whole numbers in a text. Words such as `max`, -1 and 0 all mean that there is no limit."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
