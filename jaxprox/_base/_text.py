"""Text from a path or an open file, whatever its compression, encoding and line ends."""

import io
import json
import os
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager, nullcontext
from typing import IO, Any

Source = str | os.PathLike[str] | IO[str] | IO[bytes] | io.IOBase
NumberedText = Iterator[tuple[int, str]]


class BadLine(ValueError):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


@contextmanager
def reading(source: Source) -> Iterator[NumberedText]:
    """The numbered lines of `source`. A `ValueError` inside the block gains the file's name."""
    if not (isinstance(source, str | bytes | os.PathLike) or hasattr(source, "read")):
        raise TypeError(f"path must be a file name or an open file, not {type(source).__name__}.")
    try:
        with closing(_decoded(source)) as text:
            yield text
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
    """The rest of a text or binary file, as bytes. Closing it leaves that file open.

    It has no name, since xopen would trust a suffix over the content.
    """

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


def _decoded(source: Any) -> Generator[tuple[int, str], None, None]:
    """Each line with its number, and without its end."""
    from xopen import xopen

    # A path comes first, since some path classes also have a `read` method.
    is_path = isinstance(source, str | bytes | os.PathLike)
    with open(source, "rb") if is_path else nullcontext(source) as file:
        number = 0
        try:
            stream: Any = xopen(io.BufferedReader(_Borrowed(file)), "rb", threads=0)
            if (start := stream.peek(4)).startswith(b"PK\x03\x04"):
                raise ValueError("it is a zip archive. Unpack it first.")
            # These formats start with ASCII, as JSON does, so its rule tells UTF-8, 16 and 32
            # apart. Only comments hold more than ASCII, so an unknown code page does no harm.
            with io.TextIOWrapper(stream, json.detect_encoding(start), errors="replace") as text:
                for number, row in enumerate(text, 1):
                    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
                    yield number, row.strip("\ufeff\x1a\n")
        except UnicodeError as error:
            raise ValueError('it is not text in the encoding given. Open it with "rb".') from error
        except io.UnsupportedOperation as error:
            raise ValueError('it is not open for reading. Open it with "rb".') from error
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # the errors of xopen's decompressors have no other common base
            raise ValueError(f"it is cut short or damaged after line {number}: {error}") from error


def quoted(token: str) -> str:
    return repr(token if len(token) <= 40 else token[:37] + "...")
