"""Opens a genotype file, compressed or not, and reads text in pieces of whole lines."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, cast

import numpy as np

from canonblup.io.errors import InputError, listed
from canonblup.io.location import Location
from canonblup.io.storage_errors import storage_errors
from canonblup.io.tables.decoding import wide_encoding

PIECE = 1 << 20  # bytes; the arrays made from one should stay in the cache
LONGEST_LINE = 20_000_000  # bytes; splitting one takes about ten times as many

_BGZIP_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_DAMAGE = (zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError)
_IN_WORKBOOKS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}


@contextmanager
def _reading(location: Location, name: str) -> Iterator[None]:
    with storage_errors(location):
        try:
            yield
        except (EOFError, OSError, *_DAMAGE) as error:
            undecodable = type(error) in (OSError, gzip.BadGzipFile)
            if isinstance(error, OSError) and (error.errno or not undecodable):
                raise  # the storage failed, not the file
            fault = "cut off" if isinstance(error, EOFError) else "damaged"
            raise InputError(
                f"{name}: the compressed stream is {fault}. Copy or compress the file again."
            ) from None


def _unpacked(file: IO[bytes], start: bytes, name: str) -> IO[bytes]:
    if start.startswith(_BGZIP_END[:2]):
        return cast(IO[bytes], gzip.open(file))
    if start.startswith(b"BZh") and start[4:10] == b"1AY&SY":
        return bz2.open(file)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.open(file)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow as pa

        return cast(IO[bytes], pa.CompressedInputStream(file, "zstd"))
    if not start.startswith(b"PK\x03\x04"):
        return file
    archive = zipfile.ZipFile(file)
    members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
    if _IN_WORKBOOKS & {member.filename for member in members}:
        file.seek(0)
        return file
    if len(members) != 1 or members[0].flag_bits & 1:
        raise InputError(
            f"{name}: the archive holds {listed([m.filename for m in members])}, and only a "
            "single file without a password can be read. Unpack it."
        )
    return archive.open(members[0])


class Stream:
    """Only the reading is guarded, so that a failure to store the calls is not laid on the file."""

    def __init__(self, location: Location, name: str) -> None:
        self._location, self._name = location, name
        with _reading(location, name):
            self._raw = location.open()
            start, size = self._raw.read(len(_BGZIP_END)), self._raw.seek(0, 2)
            # Cut between two of its blocks, such a file is still valid as gzip.
            if start[:4] == _BGZIP_END[:4] and start[12:14] == b"BC":
                self._raw.seek(max(size - len(_BGZIP_END), 0))
                if self._raw.read() != _BGZIP_END:
                    self._raw.close()
                    raise EOFError
            self._raw.seek(0)
            self._file = _unpacked(self._raw, start, name)
            self.size = size if self._file is self._raw else None

    def __enter__(self) -> "Stream":
        return self

    def __exit__(self, *_: object) -> None:
        self._file.close()
        self._raw.close()

    def read(self, count: int) -> bytes:
        with _reading(self._location, self._name):
            return self._file.read(count)


def first_lines(location: Location, name: str, count: int) -> list[str]:
    """Those of the first `count` bytes that are not blank. The last may be unfinished."""
    with Stream(location, name) as stream:
        return lines_in(stream.read(count))


def lines_in(start: bytes) -> list[str]:
    text = start.removeprefix(codecs.BOM_UTF8).decode(wide_encoding(start) or "latin-1", "replace")
    return [line for line in re.split("[\r\n]+", text) if line.strip()]


def pieces(location: Location, name: str, warnings: list[str]) -> Iterator[tuple[int, bytes]]:
    """Whole lines in UTF-8 that end in LF or CRLF, with the number of the first."""
    line, warned = 1, False
    with Stream(location, name) as stream:
        for text in _whole_lines(stream, name):
            if len(text) > LONGEST_LINE + PIECE:
                raise InputError(
                    f"{name}, line {line}: the line is longer than the limit of {LONGEST_LINE:,} "
                    "bytes. Give the genotypes as a PLINK .bed file."
                )
            if (zero := text.find(b"\0")) >= 0:
                line += text.count(b"\n", 0, zero)
                raise InputError(
                    f"{name}, line {line}: there is a zero byte, so the file is damaged, is not "
                    "text, or is compressed in an unknown way. Copy or unpack it again."
                )
            if not text.isascii():
                text = text.replace(codecs.BOM_UTF8, b"")
                try:
                    text.decode()
                except UnicodeDecodeError as error:
                    if not warned:
                        at = line + text.count(b"\n", 0, error.start)
                        warnings.append(
                            f"{name}, line {at}: the text is not UTF-8, and was read as "
                            "Windows-1252. If that is wrong, save it as UTF-8."
                        )
                    text, warned = text.decode(errors="canonblup-windows").encode(), True
            yield line, text
            line += int(np.count_nonzero(np.frombuffer(text, np.uint8) == ord("\n")))


def _has_bare_return(text: bytes) -> bool:
    """Replacing every CRLF would take longer than splitting the lines."""
    if b"\r" not in text:
        return False
    codes = np.frombuffer(text, np.uint8)
    return text.endswith(b"\r") or bool(np.any((codes[:-1] == 13) & (codes[1:] != 10)))


def _whole_lines(stream: Stream, name: str) -> Iterator[bytes]:
    """A line beyond the limit comes unfinished, for the caller to refuse."""
    piece = stream.read(max(PIECE, 4))
    encoding = wide_encoding(piece)
    decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
    held, after_return = bytearray(), False
    while piece:
        following = stream.read(PIECE)
        try:
            text = decoder.decode(piece, not following).encode() if decoder else piece
        except UnicodeError:
            raise InputError(
                f"{name}: the text begins as {encoding}, but does not go on so. Save it as UTF-8."
            ) from None
        if text:
            halved = after_return and text.startswith(b"\n")  # a CRLF across two pieces
            text, after_return = text[halved:], text.endswith(b"\r")
        if _has_bare_return(text):
            text = text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        if end := text.rfind(b"\n") + 1:
            yield b"".join([held, memoryview(text)[:end]])
            held.clear()
        held += text[end:]
        if len(held) > LONGEST_LINE + PIECE:
            yield bytes(held)
        piece = following
    if last := held.rstrip(b"\x1a"):  # the end mark of DOS
        yield bytes(last) + b"\n"
