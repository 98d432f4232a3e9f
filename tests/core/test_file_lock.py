from itertools import count

import pytest

from distheat.core.errors import RunError
from distheat.core.file_lock import exclusive


def test_a_stuck_holder_is_named(tmp_path):
    lock = tmp_path / "lock"
    with exclusive(lock, 1), pytest.raises(RunError, match="without progress"), exclusive(lock, 0.1):
        pass


def test_a_holder_that_makes_progress_is_waited_for(tmp_path):
    holder, polls = exclusive(tmp_path / "lock", 1), count()

    def progress():
        if (poll := next(polls)) == 5:
            holder.__exit__(None, None, None)
        return poll

    holder.__enter__()
    with exclusive(tmp_path / "lock", 0.1, progress):
        assert next(polls) == 6
