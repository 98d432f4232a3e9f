"""The size that a NetCDF 3 file must have. The library reads the lost end of a shorter one as zeros."""

import math
import os
from typing import BinaryIO

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


class _Header:
    def __init__(self, file: BinaryIO) -> None:
        self.file = file
        version = file.read(4)[3]
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int) -> int:
        content = self.file.read(size)
        if len(content) < size:
            raise EOFError("the header ends early")
        return int.from_bytes(content, "big")

    def count(self) -> int:
        return self.number(self.count_bytes)

    def entries(self) -> range:
        self.number(4)  # which kind of list follows
        return range(self.count())

    def skip_values(self, item_bytes: int = 1) -> None:
        self.file.seek(_padded(self.count() * item_bytes), os.SEEK_CUR)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(_TYPE_BYTES[self.number(4)])


def declared_size(file: BinaryIO) -> int:
    """The position just past the last value that the header promises."""
    header = _Header(file)
    records = header.count()
    lengths = []
    for _ in header.entries():
        header.skip_values()
        lengths.append(header.count())
    header.skip_attributes()

    ends, recorded = [0], []
    for _ in header.entries():
        header.skip_values()
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        size = _TYPE_BYTES[header.number(4)] * math.prod(length for length in shape if length)
        header.count()  # the stored size, which overflows for large variables
        begin = header.number(header.offset_bytes)
        if shape and shape[0] == 0:
            recorded.append((begin, size))
        else:
            ends.append(begin + size)

    streamed = records == 256**header.count_bytes - 1
    if recorded and records and not streamed:
        stride = recorded[0][1] if len(recorded) == 1 else sum(_padded(size) for _, size in recorded)
        ends += [begin + (records - 1) * stride + size for begin, size in recorded]
    return max(ends)


def _padded(size: int) -> int:
    return size + -size % 4
