"""Keeps the digests of a period's cases on disk, from the pass over its members until the tables are made."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from distheat.cases.batch import Batch, Layout
from distheat.core.storage import Arrays, Folder, fingerprint
from distheat.postprocess.history import Errors
from distheat.postprocess.study import Study
from distheat.runs.ledger import Ledger
from distheat.verify.counting.digesting import Digested, joined_starts, new_history, with_history
from distheat.verify.plan import Plan

_FILE_CASES = 1 << 18  # about 8 MB


def digest_files(folder: Folder, split: str) -> Ledger:
    """Each piece of a period has two: `NAME` with its digest, and `NAME-errors`."""
    return Ledger(folder / "digests" / split, "methods")


def keeping(tally: Callable[..., Arrays], files: Ledger, batches: Iterable[Batch]) -> Arrays:
    """The tally of a shard, with its digests stored on the way. The shard lists them under `digests/`."""
    writer = _Writer(files)
    return tally(batches, keep=writer.add) | writer.close()


class _Writer:
    def __init__(self, files: Ledger) -> None:
        self._files = files
        self._pending: list[tuple[Arrays, Arrays]] = []
        self._names: list[str] = []
        self._spans: list[np.ndarray] = []
        self._by_start: list[np.ndarray] = []
        self._by_site: np.ndarray | int = 0

    def add(self, digested: Digested, errors: Errors) -> None:
        valid = digested.valid
        self._by_start.append(valid.sum(axis=(1, 2)))
        self._by_site = self._by_site + valid.sum(axis=(0, 1))
        self._pending.append((digested.to_arrays(), errors._asdict()))
        if sum(digest["truth"].size for digest, _ in self._pending) >= _FILE_CASES:
            self._write()

    def close(self) -> Arrays:
        if self._pending:
            self._write()
        return {
            "digests/names": np.array(self._names),
            "digests/spans": np.array(self._spans),
            "digests/by_start": np.concatenate(self._by_start),
            "digests/by_site": np.asarray(self._by_site),
        }

    def _write(self) -> None:
        digest, errors = (joined_starts(list(side)) for side in zip(*self._pending, strict=True))
        name = fingerprint(digest["starts"].tolist())
        self._files.write(name, digest)
        self._files.write(f"{name}-errors", errors)
        self._names.append(name)
        self._spans.append(digest["starts"][[0, -1]])
        self._pending = []


@dataclass(frozen=True, eq=False)
class Index:
    """Which files hold a period's digests, and how many cases each start and each site has."""

    files: Ledger
    names: list[str]
    spans: np.ndarray  # (files, 2): the first and the last start of each
    by_start: np.ndarray
    by_site: np.ndarray

    @classmethod
    def of(cls, files: Ledger, shards: Iterable[Arrays]) -> "Index":
        names, spans, by_start, by_site = [], [], [], np.zeros(1, np.int64)
        for shard in shards:
            names += shard["digests/names"].tolist()
            spans.append(shard["digests/spans"])
            by_start.append(shard["digests/by_start"])
            by_site = by_site + shard["digests/by_site"]
        return cls(files, names, np.concatenate(spans), np.concatenate(by_start), by_site)

    def within(self, first: float, last: float) -> list[tuple[float, str, Ledger]]:
        """The first start, the name and the place of each file that has a start in this span."""
        found = np.flatnonzero((self.spans[:, 1] >= first) & (self.spans[:, 0] <= last))
        return [(self.spans[place, 0], self.names[place], self.files) for place in found]


@dataclass(frozen=True, eq=False)
class StoredDigests:
    """Gives digests as `Cases` gives batches, each with its history. It holds no values."""

    study: Study
    indices: dict[str, Index]  # by split

    @property
    def layout(self) -> Layout:
        return self.study.layout

    def starts(self, split: str) -> np.ndarray:
        return Plan(self.study, split).starts

    def batches(self, split: str, starts: np.ndarray) -> Iterator[Digested]:
        """The test's history reaches back into validation. Validation's never holds any of the test."""
        plan, history = Plan(self.study, split), new_history(self.study)
        sources = [self.indices[name] for name in dict.fromkeys(("validation", split))]
        unread = [one for index in sources for one in index.within(starts[0] - history.days, starts[-1])]
        unread.sort(key=lambda file: file[0])
        for _, name, files in self.indices[split].within(starts[0], starts[-1]):
            batch = Digested.from_arrays(files.read(name))
            if not (wanted := np.isin(batch.starts, starts)).all():
                batch = batch.of_starts(np.flatnonzero(wanted))
            while unread and unread[0][0] <= batch.starts[-1]:
                _, earlier, place = unread.pop(0)
                history.add(Errors(**place.read(f"{earlier}-errors")))
            yield replace(batch, digest=with_history(plan, batch.digest, history))


def forget_undigested(tallies: Ledger, files: Ledger) -> None:
    """Removes each shard whose digests have gone, so that its members are read again."""
    present = set(files.names())
    for name, shard in tallies.entries():
        if not all({own, f"{own}-errors"} <= present for own in shard["digests/names"].tolist()):
            tallies.folder.remove(f"{name}.npz")


def remove_digests(files: Ledger) -> None:
    for name in files.folder.names():
        files.folder.remove(name)
