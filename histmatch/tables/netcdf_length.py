"""Whether a netCDF file is as long as its header says.

The netCDF library reads zeros beyond the end of a classic file, and reports nothing.
"""

import math
import os
from pathlib import Path
from typing import BinaryIO, Literal

from histmatch.tables.text import TruncatedError

CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
HDF5 = b"\x89HDF\r\n\x1a\n"

_BYTES_OF_TYPE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_whole(path: Path) -> None:
    """Refuse a netCDF file that was cut short. Other faults are left to the library."""
    size = path.stat().st_size
    with path.open("rb") as stream:
        start = stream.read(len(HDF5))
        try:
            if start.startswith(CLASSIC):
                needed = _ClassicHeader(stream, version=start[3]).end_of_data()
            elif start == HDF5:
                needed = _end_of_hdf5(stream)
            else:
                return
        except EOFError:
            raise _truncated(path, "it ends inside its header") from None
        except LookupError:  # an unknown type or dimension
            return
    if size < needed:
        raise _truncated(path, f"it has {size:,} of its {needed:,} bytes")


def check_source(data: object) -> None:
    """Refuse an xarray object that the user has opened from a truncated file."""
    encoding = getattr(data, "encoding", None)
    source = encoding.get("source") if isinstance(encoding, dict) else None
    if isinstance(source, str) and os.path.isfile(source):
        check_whole(Path(source))


def _truncated(path: Path, evidence: str) -> TruncatedError:
    return TruncatedError(
        f"{path} is truncated, and so not a readable netCDF file: {evidence}. Wait until it is "
        "written or copied, check that the disk is not full, or write it again."
    )


def _integer(stream: BinaryIO, width: int, order: Literal["big", "little"] = "big") -> int:
    data = stream.read(width)
    if len(data) < width:
        raise EOFError
    return int.from_bytes(data, order)


def _padded(size: int) -> int:
    return size + -size % 4


def _end_of_hdf5(stream: BinaryIO) -> int:
    """Return the end-of-file address, the third address of the superblock."""
    version = _integer(stream, 1)
    place_of_width, first_address = {0: (13, 24), 1: (13, 28), 2: (9, 12), 3: (9, 12)}[version]
    stream.seek(place_of_width)
    width = _integer(stream, 1)
    stream.seek(first_address + 2 * width)
    return _integer(stream, width, "little")


class _ClassicHeader:
    """A walk through the header of the formats CDF-1, CDF-2 and CDF-5."""

    def __init__(self, stream: BinaryIO, version: int) -> None:
        self._stream = stream
        self._count_width = 8 if version == 5 else 4
        self._offset_width = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """Return the position after the last value of any variable."""
        self._stream.seek(4)
        records = self._count()
        lengths = [self._dimension() for _ in self._entries()]
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._entries()]
        ends = [begin + size for begin, size, per_record in variables if not per_record]
        slabs = [(begin, size) for begin, size, per_record in variables if per_record]
        if slabs and records:
            # Records are padded, unless they hold a single variable.
            stride = slabs[0][1] if len(slabs) == 1 else sum(_padded(size) for _, size in slabs)
            ends += [begin + (records - 1) * stride + size for begin, size in slabs]
        return max(ends, default=0)

    def _count(self) -> int:
        return _integer(self._stream, self._count_width)

    def _entries(self) -> range:
        _integer(self._stream, 4)  # the kind of list
        return range(self._count())

    def _skip_values(self, width: int = 1) -> None:
        size = _padded(self._count() * width)
        self._stream.seek(self._stream.tell() + size)

    def _type_width(self) -> int:
        return _BYTES_OF_TYPE[_integer(self._stream, 4)]

    def _dimension(self) -> int:
        self._skip_values()  # the name
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip_values()  # the name
            self._skip_values(self._type_width())

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Return where a variable begins, its bytes, and whether those are of each record."""
        self._skip_values()  # the name
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        width = self._type_width()
        self._count()  # the stated size, which overflows for a large variable
        begin = _integer(self._stream, self._offset_width)
        per_record = shape[:1] == [0]
        return begin, width * math.prod(shape[1:] if per_record else shape), per_record
