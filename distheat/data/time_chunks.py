"""The order in which training meets its samples: a function of the seed and the step alone.

A global batch has one sample from each slot. For a round of 32 steps, a slot holds two segments of 16
consecutive samples and goes through them in random order. Neighbouring samples share most of their days,
so a day is read and shipped about once, not sixteen times. Workers split the slots between them, and
so their number changes no batch.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from distheat.data.background import Background
from distheat.data.prepared import Prepared
from distheat.settings.samples import INPUT_OFFSETS, input_days, target_offsets

SEGMENT = 16
SEGMENTS = 2
ROUND = SEGMENT * SEGMENTS
VALIDATION_RUN = 4


def training_starts(starts: np.ndarray, seed: int, slots: int, round_number: int) -> np.ndarray:
    """The start (slots, ROUND) of each slot's sample at each step of a round."""
    per_epoch = -(-len(starts) // SEGMENT)
    numbers = round_number * slots * SEGMENTS + np.arange(slots * SEGMENTS)
    firsts = np.array([_epoch(len(starts), seed, n // per_epoch)[n % per_epoch] for n in numbers.tolist()])
    chosen = starts[(firsts[:, None] + np.arange(SEGMENT)) % len(starts)].reshape(slots, ROUND)
    return np.random.default_rng([seed, 1, round_number]).permuted(chosen, axis=1)


@lru_cache(maxsize=4)
def _epoch(samples: int, seed: int, number: int) -> np.ndarray:
    """The first sample of each segment, shuffled. The cuts move from epoch to epoch."""
    random = np.random.default_rng([seed, 0, number])
    return random.permutation(np.arange(0, samples, SEGMENT)) + random.integers(samples)


def validation_starts(starts: np.ndarray, most: int) -> np.ndarray:
    """At most `most` starts, in short runs spread evenly over the period."""
    if len(starts) <= most:
        return starts
    firsts = np.linspace(0, len(starts) - VALIDATION_RUN, -(-most // VALIDATION_RUN)).astype(int)
    return starts[np.unique((firsts[:, None] + np.arange(VALIDATION_RUN)).clip(0, len(starts) - 1))[:most]]


@dataclass(frozen=True, eq=False)
class TimeChunk:
    """The inputs and targets of some samples, with each day held once."""

    starts: np.ndarray
    input_days: np.ndarray
    tensors: np.ndarray  # (input days, channels, cells)
    target_days: np.ndarray
    anomalies: np.ndarray  # (target days, targets, cells)
    memory: np.ndarray | None = None  # these two are the `Background` of the starts
    baseline: np.ndarray | None = None

    @classmethod
    def load(cls, prepared: Prepared, starts: np.ndarray) -> "TimeChunk":
        """The chunk of the samples with these starts, read from the cube."""
        before, after = input_days(starts), np.unique(starts[:, None] + target_offsets(prepared.leads))
        background = Background.read(prepared, starts)
        return cls(starts, before, prepared.tensors(before), after, prepared.anomalies(after), *background)

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields by name, from which the chunk can be built again."""
        return {name: array for name, array in vars(self).items() if array is not None}

    def sample(self, place: int, leads: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """One sample's window (history, channels, cells), what is to be learned (outputs, cells), and memory.

        That is the truth, less any baseline.
        """
        start = self.starts[place]
        first = np.searchsorted(self.input_days, start + INPUT_OFFSETS[0])
        after = np.searchsorted(self.target_days, start + 1)
        truth = self.anomalies[after : after + leads].swapaxes(0, 1).reshape(-1, self.anomalies.shape[-1])
        memory, baseline = Background(self.memory, self.baseline).at(place)
        window = self.tensors[first : first + len(INPUT_OFFSETS)]
        return window, truth if baseline is None else truth - baseline, memory
