"""Text from a path or an open file, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import IO, Any

Source = str | os.PathLike[str] | IO[str] | IO[bytes] | io.IOBase
Lines = Iterator[tuple[int, str]]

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


@contextmanager
def reading(source: Source) -> Iterator[Lines]:
    """The numbered lines of `source`. A `ValueError` inside the block gains the file's name."""
    if not (isinstance(source, str | bytes | os.PathLike) or hasattr(source, "read")):
        raise TypeError(f"path must be a file name or an open file, not {type(source).__name__}.")
    try:
        with closing(_numbered_lines(source)) as lines:
            yield lines
    except ValueError as error:
        raise ValueError(f"Cannot read {name_of(source) or 'the open file'}: {error}") from None


def name_of(source: Any) -> str | None:
    """The path of `source`, if it has one."""
    if source is None:
        return None
    for name in (source, getattr(source, "name", None)):
        if isinstance(name, str | bytes | os.PathLike) and os.fspath(name):
            return os.fsdecode(name)
    # Before Python 3.13, a bzip2 or xz stream leaves its name with the file that it wraps.
    return name_of(getattr(source, "buffer", getattr(source, "_fp", None)))


class _Borrowed(io.RawIOBase):
    """The rest of a caller's text or binary file, as bytes. Closing it leaves that file open."""

    def __init__(self, file: Any) -> None:
        self._file, self._pending = file, b""

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        size = len(buffer)
        # A pipe may give less than was asked for, and `peek` must see a whole signature.
        while len(self._pending) < size and (part := self._file.read(size)):
            self._pending += part.encode(errors="replace") if isinstance(part, str) else part
        taken, self._pending = self._pending[:size], self._pending[size:]
        buffer[: len(taken)] = taken
        return len(taken)


def _numbered_lines(source: Any) -> Generator[tuple[int, str], None, None]:
    """Each line, without its end. The content decides how to read it, not the name."""
    with ExitStack() as stack:
        # A path comes first, since some path classes also have a `read` method.
        is_path = isinstance(source, str | bytes | os.PathLike)
        file = stack.enter_context(open(source, "rb")) if is_path else source
        stream: Any = stack.enter_context(io.BufferedReader(_Borrowed(file)))
        number = 0
        try:
            start = stream.peek(8)
            if start.startswith(b"PK\x03\x04"):
                raise ValueError("it is a zip archive. Unpack it first.")
            for magic, decompressed in _DECOMPRESSORS.items():
                if start.startswith(magic):
                    stream = stack.enter_context(decompressed(stream))
            # Only comments hold more than ASCII, so an unknown code page does no harm.
            text = io.TextIOWrapper(stream, _encoding(stream.peek(4)), errors="replace")
            for number, line in enumerate(stack.enter_context(text), 1):
                # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
                yield number, line.strip("\ufeff\x1a\n")
        except UnicodeError as error:
            raise ValueError('it is not text in the encoding given. Open it with "rb".') from error
        except io.UnsupportedOperation as error:
            raise ValueError('it is not open for reading. Open it with "rb".') from error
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
