"""The gain pooled over ranges of leads, which has more events behind it than the gain at any one lead.

A pooled gain is the mean of the leads' RIs. Cases of different leads are never ranked against each other,
since a forecaster always knows the lead.
"""

from dataclasses import dataclass

import numpy as np

from distheat.verify.bootstrap import Estimate

_ROUNDING = 1e-6  # days


@dataclass(frozen=True)
class LeadRange:
    """Some of a study's leads, in order."""

    first: float  # days
    last: float
    positions: tuple[int, ...]  # among the study's leads

    @classmethod
    def of(cls, leads: np.ndarray, positions: np.ndarray) -> "LeadRange":
        return cls(float(leads[positions[0]]), float(leads[positions[-1]]), tuple(positions.tolist()))


def leads_within(leads: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    """Which leads lie in a range [first, last] of days."""
    return (leads >= ends[0] - _ROUNDING) & (leads <= ends[1] + _ROUNDING)


def lead_ranges(
    leads: np.ndarray, scored: np.ndarray, asked: tuple[tuple[float, float], ...] | None
) -> list[LeadRange]:
    """The ranges that were asked for, each narrowed to the leads that have cases, which `scored` marks.

    By default they are all leads together and then their thirds, or their halves if there are four or five.
    """
    positions = np.flatnonzero(scored)
    if asked is not None:
        parts = [np.flatnonzero(scored & leads_within(leads, ends)) for ends in asked]
    elif len(positions) > 1:
        parts = [positions, *np.array_split(positions, min(len(positions) // 2, 3))]
    else:
        parts = []
    return list(dict.fromkeys(LeadRange.of(leads, part) for part in parts if len(part)))


def pooled(gains: Estimate, leads: LeadRange) -> Estimate:
    """The mean over a range of leads of gains (leads, quantiles)."""
    return gains.combined(lambda values: values[..., list(leads.positions), :].mean(axis=-2))
