"""TIFF directories, of which EXIF is made, moved without changing a value.

Pillow would guess each tag's type anew, and turn the accents in a name into question marks.
"""

import struct
from typing import Any, BinaryIO, NamedTuple

import numpy as np

SHORT, LONG, RATIONAL = 3, 4, 5
# By type: the bytes in a word, and the words in a value. 129 is EXIF's UTF-8.
_SIZES = {
    **dict.fromkeys((1, 2, 6, 7, 129), (1, 1)),
    **dict.fromkeys((3, 8), (2, 1)),
    **dict.fromkeys((4, 9, 11, 13), (4, 1)),
    **dict.fromkeys((5, 10), (4, 2)),
    **dict.fromkeys((12, 16, 17, 18), (8, 1)),
}
_BELOW = {None: (34665, 34853), 34665: (40965,)}  # EXIF and GPS; interoperability


class Entry(NamedTuple):
    type: int
    words: np.ndarray  # unsigned, whatever they stand for

    @classmethod
    def of(cls, kind: int, *words: int) -> "Entry":
        return cls(kind, np.array(words, f"u{_SIZES[kind][0]}"))

    def stored(self, byteorder: Any) -> bytes:
        return self.words.astype(self.words.dtype.newbyteorder(byteorder)).tobytes()


Directory = dict[int, "Entry | Directory"]


def read(
    file: BinaryIO, offset: int, byteorder: str, is_big: bool = False, group: int | None = None
) -> Directory:
    """The directory at `offset` and EXIF's below it, without what lies outside the file."""
    count, entry = _layouts(byteorder, is_big)
    directory: Directory = {}
    size = file.seek(0, 2)
    file.seek(min(offset, size))
    number = int.from_bytes(file.read(count.size), "little" if byteorder == "<" else "big")
    table = file.read(min(number, 2**16) * entry.size)
    for code, kind, values, place in entry.iter_unpack(
        table[: len(table) - len(table) % entry.size]
    ):
        word, words = _SIZES.get(kind, (0, 0))
        length, content = word * words * values, place
        if length > len(place):
            start = int(np.frombuffer(place, f"{byteorder}u{len(place)}")[0])
            file.seek(min(start, size))
            content = file.read(length if start + length <= size else 0)
        if 0 < length <= len(content):
            found = Entry(kind, np.frombuffer(content[:length], f"{byteorder}u{word}"))
            if code not in _BELOW.get(group, ()):
                directory[code] = found
            elif below := read(file, int(found.words[0]), byteorder, is_big, code):
                directory[code] = below
    return directory


def encode(directory: Directory, offset: int, byteorder: str, is_big: bool = False) -> bytes:
    """The directory and all that it points to, to be stored at the even `offset`."""
    count, entry = _layouts(byteorder, is_big)
    pointer = struct.Struct(byteorder + ("Q" if is_big else "I"))
    table, heap = [count.pack(len(directory))], b""
    start = offset + count.size + len(directory) * entry.size + pointer.size
    for code, item in sorted(directory.items()):
        place = pointer.pack(start + len(heap))
        if isinstance(item, dict):
            table.append(entry.pack(code, 18 if is_big else LONG, 1, place))
            heap += encode(item, start + len(heap), byteorder, is_big)
            continue
        content = item.stored(byteorder)
        if len(content) > pointer.size:
            heap += content + bytes(len(content) % 2)
            content = place
        table.append(entry.pack(code, item.type, len(item.words) // _SIZES[item.type][1], content))
    return b"".join([*table, pointer.pack(0), heap])


def _layouts(byteorder: str, is_big: bool) -> tuple[struct.Struct, struct.Struct]:
    """Of the number of entries, and of an entry."""
    count, entry = ("Q", "HHQ8s") if is_big else ("H", "HHI4s")
    return struct.Struct(byteorder + count), struct.Struct(byteorder + entry)
