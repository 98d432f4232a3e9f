import numpy as np
import pytest

from distheat.core.calendars import Calendar
from distheat.data.time_chunks import ROUND, SEGMENT, training_starts, validation_starts
from distheat.settings.data import Splits
from distheat.settings.samples import SPLITS, input_days, memory_days, needed_days, sample_starts

CALENDAR = Calendar()
DAYS = np.arange(CALENDAR.day("2000-01-01"), CALENDAR.day("2004-01-01"))


def test_targets_fill_the_split_exactly():
    splits = Splits(train=2000, validation=2001, test=2003)
    days = needed_days(DAYS, CALENDAR, splits)
    starts = [sample_starts(days, CALENDAR, splits, split, 12) for split in SPLITS]
    assert [(CALENDAR.iso(found[0]), CALENDAR.iso(found[-1])) for found in starts] == [
        ("2000-01-04", "2000-12-19"),
        ("2000-12-31", "2001-12-19"),
        ("2002-12-31", "2003-12-19"),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_no_sample_crosses_a_gap_or_sees_a_split_held_out_from_it(seed):
    leads = (12, 1, 30)[seed % 3]
    random = np.random.default_rng(seed)
    splits = Splits(**dict(zip(SPLITS, random.permutation([2000, 2001, 2002]).tolist(), strict=True)))
    days = DAYS[random.random(len(DAYS)) > 0.02]
    present, year = set(days.tolist()), dict(zip(DAYS.tolist(), CALENDAR.years(DAYS), strict=True))
    for place, split in enumerate(SPLITS):
        own, *held_out = (getattr(splits, name).first[0] for name in SPLITS[place:])
        expected = [
            day
            for day in present
            if all(
                other in present and year[other] not in held_out for other in range(day - 3, day + leads + 1)
            )
            and year[day + 1] == year[day + leads] == own
        ]
        assert sample_starts(days, CALENDAR, splits, split, leads).tolist() == sorted(expected)
        remembered = memory_days(days, CALENDAR, splits, split)
        assert not set(held_out) & set(CALENDAR.years(remembered))
        assert set(remembered) >= {
            day
            for day in present
            if own - 1 <= year[day] <= own and year[day] not in held_out and day > min(expected) - 365
        }


@pytest.mark.parametrize("count", [5, 250, 256])
def test_an_epoch_meets_every_sample(count):
    starts = 3 * np.arange(count)
    met = training_starts(starts, seed=0, slots=8, round_number=0)
    assert met.shape == (8, ROUND)
    assert set(met.ravel()) == set(starts)


def test_the_order_is_shuffled_by_seed_and_round_and_ships_few_days():
    starts = np.arange(5000)
    first = training_starts(starts, 0, 8, 3)
    np.testing.assert_array_equal(training_starts(starts, 0, 8, 3), first)
    assert np.mean(training_starts(starts, 1, 8, 3) == first) < 0.05
    assert not np.isin(training_starts(starts, 0, 8, 4), first).any()
    assert np.mean(np.diff(first) == 1) < 0.15
    assert np.mean([len(input_days(slot)) for slot in first]) < 1.25 * 2 * SEGMENT


@pytest.mark.parametrize("most", [1, 7, 64, 1000])
def test_validation_samples_are_distinct_and_span_the_period(most):
    chosen = validation_starts(np.arange(300), most)
    assert len(set(chosen)) == len(chosen) == min(most, 300)
    assert most == 1 or chosen[-1] > 290
