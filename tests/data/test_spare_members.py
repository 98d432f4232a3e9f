import numpy as np
import pytest

from distheat.data.ensemble import SpareMembers

SHAPE, STARTS = (2, 3, 4), np.arange(10, 15)
BYTES = 4 * 2 * 3 * 4


def computed(spare):
    """The starts for which the network had to run. Either way, each start must get its own members."""
    asked = []

    def forecast(start):
        return np.random.default_rng(start).standard_normal(SHAPE, np.float32)

    def forecasts(starts):
        asked.extend(starts)
        return list(map(forecast, starts))

    np.testing.assert_array_equal(spare.members(STARTS, forecasts), list(map(forecast, STARTS)))
    return asked


@pytest.mark.parametrize(("room", "kept"), [(0, 0), (3.5 * BYTES, 3), (1e9, 5)])
def test_as_many_as_fit_are_computed_once(tmp_path, room, kept):
    spare = SpareMembers(tmp_path / "infer" / "spare", SHAPE)
    assert computed(spare.with_room(STARTS, room)) == list(STARTS)
    assert computed(spare) == computed(spare) == list(STARTS[kept:])
    spare.remove()
    assert not spare.folder.exists()


def test_a_file_that_is_cut_short_or_changed_is_computed_again(tmp_path):
    spare = SpareMembers(tmp_path, SHAPE)
    computed(spare.with_room(STARTS, 1e9))
    for start, damage in {
        "10": lambda old: old[:-4],
        "12": lambda old: old[:-4] + bytes(4),
        "13": lambda _: b"",
    }.items():
        (tmp_path / start).write_bytes(damage((tmp_path / start).read_bytes()))
    assert computed(spare) == [10, 12, 13]


def test_a_folder_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "spare").touch()
    spare = SpareMembers(tmp_path / "spare", SHAPE).with_room(STARTS, 1e9)
    assert computed(spare) == computed(spare) == list(STARTS)
