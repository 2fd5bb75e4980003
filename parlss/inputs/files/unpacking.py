"""Unpacks a compressed file into memory, unless that would take too much of it."""

import bz2
import gzip
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable
from typing import Any, BinaryIO

from parlss.core.errors import InputError

PIECE = 2**22  # bytes
JUDGED = 2**26  # bytes, after which the ratio so far stands for the whole file
MOST_LAYERS = 2  # as in an .npz.gz
# A file beyond JUDGED bytes may unpack to at most this many times its size in text. Numbers in text
# shrink at most tenfold, and text takes long to read.
TEXT_RATIO = 100
OPENERS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
DAMAGE = (zlib.error, lzma.LZMAError)  # besides the usual errors of reading


def require_room(name: str, size: float, limit: float) -> None:
    if size > limit:
        raise InputError(
            f"{name} unpacks to about {size / 1e9:.3g} GB, and {limit / 1e9:.3g} GB of memory is "
            "free for it; unpack it to .npy, HDF5 or text, which are read a part at a time"
        )


def require_ordinary_text(name: str, size: int) -> None:
    ratio = size / os.path.getsize(name)
    if size > JUDGED and ratio > TEXT_RATIO:
        raise InputError(
            f"{name} unpacks to {size / 1e6:.0f} MB of text, {ratio:.0f} times its size, as only "
            "lines that repeat do; check it, and unpack it yourself if it is right"
        )


def unpacked(name: str, file: BinaryIO, opener: Callable[[BinaryIO], Any], limit: float) -> bytes:
    """Unpack a file into memory. A first pass only counts, so a refusal takes no memory."""
    packed = file.seek(0, os.SEEK_END)
    file.seek(0)
    size = 0
    stream = opener(file)
    while piece := stream.read(PIECE):
        size += len(piece)
        projected = size * packed / max(file.tell(), 1)
        require_room(name, projected if size > JUDGED and projected > 1.5 * limit else size, limit)
    file.seek(0)
    return opener(file).read()


def is_content(member: zipfile.ZipInfo) -> bool:
    """Tell whether a member is neither a folder nor what the Finder and the Explorer add to one."""
    name = member.filename.rpartition("/")[2]
    is_added = member.filename.startswith("__MACOSX/") or name.startswith("._")
    return not is_added and name not in ("", ".DS_Store", "Thumbs.db", "desktop.ini")
