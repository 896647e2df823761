"""Text files, whatever their compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Generator
from contextlib import ExitStack
from typing import Any

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {  # UTF-32 comes first, since its mark starts with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class BadLine(ValueError):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


def numbered_lines(path: str | os.PathLike[str]) -> Generator[tuple[int, str], None, None]:
    """Each line, without its end. The content decides how to read it, not the name."""
    with ExitStack() as stack:
        stream: Any = stack.enter_context(open(path, "rb"))
        start = stream.peek(8)
        if start.startswith(b"PK\x03\x04"):
            raise ValueError("it is a zip archive. Unpack it first.")
        number = 0
        try:
            for magic, decompressed in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    stream = stack.enter_context(decompressed(stream))
            # Only comments hold more than ASCII, so an unknown code page does no harm.
            text = io.TextIOWrapper(stream, _encoding(stream.peek(4)), errors="replace")
            for number, line in enumerate(stack.enter_context(text), 1):
                # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
                yield number, line.strip("\ufeff\x1a\n")
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(f"it is cut short or damaged after line {number}: {error}") from error


def _encoding(start: bytes) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    if b"\0" in start[:2]:  # UTF-16 without a mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def quoted(token: str) -> str:
    return repr(token if len(token) <= 40 else token[:37] + "...")
