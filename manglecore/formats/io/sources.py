"""Open input however it was saved: compressed or not, in any common encoding, with any line ends."""

import bz2
import codecs
import gzip
import itertools
import lzma
import os
import re
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from io import BufferedReader
from typing import IO, Any, NamedTuple

from manglecore._runtime.files import PathLike
from manglecore.errors import InputError
from manglecore.formats import limits
from manglecore.spelling import plain

BLOCK_SIZE = 2**20  # with what is parsed from it, a block stays in the processor's cache

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(?:1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_SIGNATURE_SIZE = 10
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class OpenFile(NamedTuple):
    """An open file, to be read once."""

    name: str  # for messages
    head: bytes  # the first block, from which the format is recognised
    blocks: Iterator[bytes]  # all of it, decompressed
    is_plain_file: bool  # neither compressed nor a pipe, so that a library can open it by name
    can_reopen: bool = False  # not a pipe


@contextmanager
def opened(path: PathLike) -> Iterator[OpenFile]:
    """Open a file, or standard input for "-", to be read in blocks. There are limits to how far it may decompress."""
    name = os.fspath(path)
    with nullcontext(sys.stdin.buffer) if name == "-" else _open(name) as file:
        is_file, name = name != "-" and os.path.isfile(name), "standard input" if name == "-" else name
        stream = _Counted(file)
        unpacked = _decompressed(name, stream.start, stream)
        blocks = iter(lambda: stream.read(BLOCK_SIZE), b"") if unpacked is stream else _unpack(name, unpacked, stream)
        head = next(blocks, b"")
        yield OpenFile(name, head, itertools.chain([head], blocks), is_file and unpacked is stream, is_file)


@contextmanager
def seekable(path: PathLike) -> Iterator[IO[bytes]]:
    """Open a file as a decompressed stream of any length, in which a reader may go back and forth."""
    with _open(path) as file, _decompressed(path, file.peek(_SIGNATURE_SIZE), file) as stream:
        with nullcontext() if stream is file else _reporting_damage(path):
            yield stream


def _open(path: PathLike) -> BufferedReader:
    try:
        return open(path, "rb")
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError) as error:
        raise InputError(path, None, (error.strerror or "cannot be opened").lower()) from None


def _decompressed(path: PathLike, start: bytes, stream: Any) -> Any:
    """Return a stream through gzip, bzip2 or xz if its first bytes ask for that, and else as it is."""
    if start.startswith(b"PK\x03\x04"):
        raise InputError(path, None, "this is a zip archive or a spreadsheet; unpack it, or save it as CSV")
    return next((unpack(stream) for mark, unpack in _DECOMPRESSORS.items() if re.match(mark, start)), stream)


@contextmanager
def _reporting_damage(path: PathLike) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        if getattr(error, "errno", None):  # the system has failed, and not the file
            raise
        raise InputError(path, None, f"the compressed file is damaged or cut short ({error})") from None


class _Counted:
    """A stream whose first bytes can be inspected even in a pipe, and which counts what it has given."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.count = file, 0
        self.start = file.read(_SIGNATURE_SIZE)

    def read(self, size: int) -> bytes:
        data = self.start[self.count : self.count + size]
        data += self.file.read(size - len(data))
        self.count += len(data)
        return data


def _unpack(name: str, unpacked: IO[bytes], stream: _Counted) -> Iterator[bytes]:
    size, is_fits = 0, False
    while True:
        with _reporting_damage(name):
            block = unpacked.read(BLOCK_SIZE)
        if not block:
            return
        is_fits |= size == 0 and block.startswith(b"SIMPLE  =")  # a map that is mostly empty shrinks without bound
        size += len(block)
        if size > limits.MAX_DECOMPRESSED_SIZE:
            raise InputError(name, None, f"decompresses to over {limits.MAX_DECOMPRESSED_SIZE >> 30} GiB, the limit")
        if not is_fits and size > max(limits.FREE_DECOMPRESSED_SIZE, limits.MAX_COMPRESSION_RATIO * stream.count):
            cause = f"decompresses to over {limits.MAX_COMPRESSION_RATIO} times its size, the limit; unpack it first"
            raise InputError(name, None, cause)
        yield block


def whole(name: str, blocks: Iterable[bytes], limit: int) -> bytes:
    """Join blocks, up to a limit on their size."""
    kept, size = [], 0
    for block in blocks:
        size += len(block)
        if size > limit:
            raise InputError(name, None, f"is larger than {limit >> 20} MiB, the limit for this kind of file")
        kept.append(block)
    return b"".join(kept)


def wide_encoding(head: bytes) -> str | None:
    """Name the encoding if it is UTF-16 or UTF-32, with a byte-order mark or without."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:256:2], head[1:256:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 4 * letters.count(0) <= len(letters):
            return encoding
    return None


def decode(data: bytes) -> str:
    """Decode UTF-8, taking any byte that is not part of it for Windows' superset of Latin-1."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_STRAY_BYTES)


_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


def whole_lines(source: OpenFile) -> Iterator[bytes]:
    """Yield the text in blocks of whole lines, each ended by a line feed. UTF-16 and UTF-32 become UTF-8."""
    blocks = source.blocks
    if encoding := wide_encoding(source.head):
        blocks = (text.encode() for text in codecs.iterdecode(blocks, encoding, "replace"))
    pending: list[bytes] = []
    length, returns_end_lines = 0, None
    for block in blocks:
        if b"\0" in block:
            raise InputError(source.name, None, "is not text: it holds zero bytes")
        if returns_end_lines is None and (b"\r" in block[:-1] or b"\n" in block):
            returns_end_lines = b"\n" not in block
        if returns_end_lines:
            block = block.replace(b"\r", b"\n")
        cut = block.rfind(b"\n") + 1
        length += block.find(b"\n") if cut else len(block)
        if length > limits.MAX_LINE_LENGTH:
            raise InputError(source.name, None, f"has a line longer than {limits.MAX_LINE_LENGTH >> 20} MiB, the limit")
        if cut:
            yield _with_line_feeds(b"".join([*pending, memoryview(block)[:cut]]))
            pending, length = [], len(block) - cut
        pending.append(block[cut:])
    if last := b"".join(pending).rstrip(b"\x1a"):  # DOS ended its files with this byte
        yield _with_line_feeds(last + b"\n")


def _with_line_feeds(lines: bytes) -> bytes:
    if b"\r" not in lines:
        return lines
    return lines.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def plain_lines(source: OpenFile) -> Iterator[bytes]:
    """Yield blocks of whole lines with one byte to a character (Latin-1), so that columns can be counted."""
    for block in whole_lines(source):
        yield block if block.isascii() else plain(decode(block)).encode("latin-1", "replace")
