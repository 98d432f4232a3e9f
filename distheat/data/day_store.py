"""A Zarr 3 group on a run's domain whose arrays have one chunk a day.

Any Zarr library opens it. We read and write the chunks directly, because Zarr fills in a missing chunk
without a word, and because no two workers then ever write to the same file. A store whose cells are often
missing, such as the sea around a country, is compressed, so that those take no room.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import google_crc32c
import numpy as np

from distheat.core.calendars import TIME_UNITS, Calendar
from distheat.core.formats import VERSIONS, check_version
from distheat.core.storage import REBUILD, DamagedFile, Folder
from distheat.grids.domain import Domain, from_json

COORDINATE_UNITS = {"latitude": "degrees_north", "longitude": "degrees_east"}
_REQUESTS_AT_ONCE = 16
_ZSTD_MAGIC = bytes.fromhex("28b52ffd")  # as a float32 it is −1.5e37, which no stored value is
_ZSTD: dict[str, Any] = {"name": "zstd", "configuration": {"level": -1, "checksum": False}}


@dataclass(frozen=True, eq=False)
class DayStore:
    """Stored arrays of float32: (time, ..., face, y, x), or (time, ..., latitude, longitude) on a region.

    Its methods treat the domain's axes as one axis of cells.
    """

    folder: Folder
    calendar: Calendar
    days: np.ndarray
    domain: Domain
    leading: dict[str, tuple[int, ...]]  # for each array, the sizes between time and the domain
    attributes: dict[str, Any]

    @classmethod
    def create(
        cls,
        folder: Folder,
        kind: str,
        calendar: Calendar,
        days: np.ndarray,
        domain: Domain,
        arrays: Mapping[str, Mapping[str, int]],
        attributes: Mapping[str, Any],
        compressed: bool = False,
    ) -> "DayStore":
        """A store that is laid out in `folder`. Chunks that are already there stay.

        `kind` names its format in `VERSIONS`. `arrays` gives each array's dimensions between time and the
        domain, with their sizes. If there are chunks, they decide whether it is `compressed`.
        """
        compressed = next(_compressions(folder, arrays), compressed)
        _write_whole(folder / "time", days, ("time",), {"units": TIME_UNITS, "calendar": calendar.name})
        for name, (dimensions, values) in domain.coordinates().items():
            _write_whole(folder / name, values, dimensions, {"units": COORDINATE_UNITS[name]})
        for name, sizes in arrays.items():
            day = (*sizes.values(), *domain.field_shape)
            dimensions = ("time", *sizes, *domain.dimensions)
            facts = {"coordinates": "latitude longitude"}
            _describe(folder / name, (len(days), *day), (1, *day), "float32", dimensions, facts, compressed)
        ours = {
            "format_version": VERSIONS[kind],
            "calendar": calendar.name,
            **domain.to_json(),
            "arrays": {name: list(sizes.values()) for name, sizes in arrays.items()},
            **({"compressed": True} if compressed else {}),
        }
        group = {"zarr_format": 3, "node_type": "group", "attributes": {**attributes, **ours}}
        folder.write_json("zarr.json", group)
        return cls.open(folder, kind)

    @classmethod
    def open(cls, folder: Folder, kind: str) -> "DayStore":
        """The store in `folder`, whose format `kind` must be of a version that can be read."""
        attributes = folder.read_json("zarr.json")["attributes"]
        check_version(kind, attributes.get("format_version"), str(folder))
        days = np.frombuffer(_read_chunk(folder, "time/c.0"), "<i8")
        leading = {name: tuple(sizes) for name, sizes in attributes["arrays"].items()}
        calendar, domain = Calendar(attributes["calendar"]), from_json(attributes, str(folder))
        return cls(folder, calendar, days, domain, leading, attributes)

    @property
    def is_compressed(self) -> bool:
        """Whether its days are compressed, and so differ in size."""
        return self.attributes.get("compressed", False)

    def read(self, name: str, days: Sequence[int] | np.ndarray) -> np.ndarray:
        """The values (days, ..., cells) of one array. A missing or damaged chunk raises DamagedFile."""
        shape = (*self.leading[name], self.domain.cells)
        values = np.empty((len(days), *shape), np.float32)

        def read_day(row: int, key: str) -> None:
            content = _read_chunk(self.folder, key)
            content = _zstd().decode(content) if self.is_compressed else content
            values[row] = np.frombuffer(content, "<f4").reshape(shape)

        self._each(name, days, read_day, waits=not self.folder.is_local)
        return values

    def write(self, name: str, days: Sequence[int] | np.ndarray, values: np.ndarray) -> None:
        """Stores the values (days, ..., cells) of one array, a file for each day."""
        values = np.asarray(values, "<f4").reshape(len(days), *self.leading[name], self.domain.cells)

        def write_day(row: int, key: str) -> None:
            content = values[row].tobytes()
            _write_chunk(self.folder, key, _zstd().encode(content) if self.is_compressed else content)

        self._each(name, days, write_day, waits=True)

    def _each(
        self, name: str, days: Sequence[int] | np.ndarray, action: Callable[[int, str], None], waits: bool
    ) -> None:
        """Calls `action` with each day's row and chunk key; in threads if it `waits` for storage."""
        places = np.searchsorted(self.days, days).clip(max=len(self.days) - 1)
        if np.any(self.days[places] != days):
            raise ValueError(f"{self.folder} has no place for some of the days asked for")
        others = ".0" * (len(self.leading[name]) + len(self.domain.dimensions))
        keys = [f"{name}/c.{place}{others}" for place in places]
        if waits:
            with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as threads:
                list(threads.map(action, range(len(keys)), keys))
        else:
            for row, key in enumerate(keys):
                action(row, key)


@cache
def _zstd() -> Any:
    from numcodecs import Zstd

    return Zstd(_ZSTD["configuration"]["level"])


def _compressions(folder: Folder, arrays: Iterable[str]) -> Iterator[bool]:
    """Whether each whole chunk that is already stored is compressed."""
    for name in arrays:
        for key in (key for key in (folder / name).names() if key.startswith("c.")):
            with suppress(DamagedFile):
                yield _read_chunk(folder / name, key).startswith(_ZSTD_MAGIC)


def _describe(
    array: Folder,
    shape: Sequence[int],
    chunk: Sequence[int],
    data_type: str,
    dimensions: Sequence[str],
    attributes: Mapping[str, str],
    compressed: bool = False,
) -> None:
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN" if data_type.startswith("float") else 0,
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            *([_ZSTD] if compressed else []),
            {"name": "crc32c"},
        ],
        "dimension_names": dimensions,
        "attributes": attributes,
    }
    array.write_json("zarr.json", metadata)


def _write_whole(
    array: Folder, values: np.ndarray, dimensions: Sequence[str], attributes: Mapping[str, str]
) -> None:
    values = values.astype("<f8" if values.dtype.kind == "f" else "<i8")
    _describe(array, values.shape, values.shape, values.dtype.name, dimensions, attributes)
    _write_chunk(array, "c" + ".0" * values.ndim, values.tobytes())


def checksum(content: bytes) -> bytes:
    """The CRC-32C of some bytes, as Zarr appends it to a chunk."""
    return google_crc32c.value(content).to_bytes(4, "little")


def _write_chunk(folder: Folder, key: str, content: bytes) -> None:
    folder.write_bytes(key, content + checksum(content))


def _read_chunk(folder: Folder, key: str) -> bytes:
    try:
        content = folder.read_bytes(key)
    except FileNotFoundError:
        content = b""
    values = content[:-4]
    if not values or content[-4:] != checksum(values):
        state = "damaged. Delete it" if content else "missing or empty"
        raise DamagedFile(f"{folder}/{key} is {state}. {REBUILD}")
    return values
