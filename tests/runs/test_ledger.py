import numpy as np

from distheat.core.calendars import Calendar
from distheat.core.storage import Folder
from distheat.runs.ledger import Ledger
from distheat.runtime.shards import year_shards

CALENDAR = Calendar("noleap")
STARTS = np.arange(5 * 365)


def test_shards_are_years_unless_there_are_too_few():
    nothing = np.zeros(len(STARTS), bool)
    assert [len(shard) for shard in year_shards(STARTS, nothing, CALENDAR, 1)] == [365] * 5
    assert [len(shard) for shard in year_shards(STARTS, nothing, CALENDAR, 2)] == [*[365] * 4, 183, 182]
    many = year_shards(STARTS, nothing, CALENDAR, 64)
    assert len(many) >= 120
    np.testing.assert_array_equal(np.concatenate(many), STARTS)


def test_no_start_counts_twice_and_a_damaged_shard_is_redone(tmp_path):
    ledger = Ledger(Folder(tmp_path), "statistics")
    for starts in (STARTS[100:200], STARTS[150:250], STARTS[300:400]):
        ledger.write_shard(starts, {"cases": np.array(len(starts))})
    next(tmp_path.glob("300-*")).write_bytes(b"cut off")
    ledger.write_shard(STARTS[500:600], {"cases": np.array(100), "mark": np.frombuffer(b"sound", np.uint8)})
    changed = next(tmp_path.glob("500-*"))
    changed.write_bytes(changed.read_bytes().replace(b"sound", b"other"))

    names, done = ledger.cover(STARTS)
    assert done.sum() == sum(ledger.read(name)["cases"] for name in names) == 100
    for shard in year_shards(STARTS, done, CALENDAR, 3):
        assert np.all(np.diff(shard) == 1)
        ledger.write_shard(shard, {"cases": np.array(len(shard))})
    names, done = ledger.cover(STARTS)
    assert done.all()
    assert sum(ledger.read(name)["cases"] for name in names) == len(STARTS)
