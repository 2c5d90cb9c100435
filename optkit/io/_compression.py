"""The bytes of a file, decompressed according to the format that its first bytes show."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator
from io import BufferedIOBase, BufferedReader, FileIO
from typing import IO, Any

from optkit._support.limits import ORDINARY_RATIO, UNPACKED_BYTES
from optkit.io import _bzip2
from optkit.io._errors import DataFileError, FilePath

# Larger pieces cost fewer calls; smaller ones stay in cache and share out more evenly among threads.
PIECE_BYTES = 1 << 20

_UNSUPPORTED = {
    b"\x28\xb5\x2f\xfd": "is compressed with Zstandard; decompress it first",
    b"7z\xbc\xaf\x27\x1c": "is a 7-Zip archive; extract it first",
    b"Rar!\x1a\x07": "is a RAR archive; extract it first",
    b"\xd0\xcf\x11\xe0": "is an Excel workbook or another Office file; save it as CSV",
    b"PAR1\x15": "is a Parquet file; save it as CSV",
}


class _CountingFile(FileIO):
    """A file that counts the bytes read from it, since a pipe cannot report its position."""

    count = 0

    def readinto(self, buffer: Any) -> int:
        self.count += (size := super().readinto(buffer) or 0)
        return size


def read_pieces(path: FilePath) -> Iterator[bytes]:
    """Yield the decompressed content of a file or a named pipe."""
    unpacked, limit = 0, UNPACKED_BYTES.value
    with BufferedReader(packed := _CountingFile(os.fspath(path))) as file:
        try:
            for piece in _decompress(path, file):
                unpacked += len(piece)
                if unpacked > max(limit, ORDINARY_RATIO * packed.count):
                    cause = f"the file unpacks to over {ORDINARY_RATIO} times its size, and past"
                    raise DataFileError(path, f"{cause} {UNPACKED_BYTES}")
                yield piece
        except (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
            raise DataFileError(path, f"the file is damaged or cut short ({error})") from error


def _decompress(path: FilePath, file: "BufferedReader[Any]") -> Iterator[bytes]:
    start = file.peek()
    for signature, cause in _UNSUPPORTED.items():
        if start.startswith(signature):
            raise DataFileError(path, f"the file {cause}")
    if start.startswith(b"\x1f\x8b"):
        return _pieces(gzip.GzipFile(fileobj=file))
    if start.startswith(b"\xfd7zXZ\0"):
        return _pieces(lzma.LZMAFile(file))
    if re.match(rb"BZh[1-9]", start):
        return _bzip2.decompress(file) if file.seekable() else _pieces(bz2.BZ2File(file))
    if start.startswith(b"PK\x03\x04"):
        return _unzip(path, file)
    return _pieces(file)


def _pieces(stream: IO[bytes] | BufferedIOBase) -> Iterator[bytes]:
    with stream:
        while piece := stream.read(PIECE_BYTES):
            yield piece


def _unzip(path: FilePath, file: "BufferedReader[Any]") -> Iterator[bytes]:
    try:
        with zipfile.ZipFile(file) as archive:
            # The macOS archiver adds a folder of its own.
            names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX/", name)]
            if "[Content_Types].xml" in names or "mimetype" in names:
                raise DataFileError(path, "the file is a spreadsheet workbook; save it as CSV")
            if len(names) != 1:
                raise DataFileError(path, f"the archive holds {len(names)} files; extract the one to read")
            yield from _pieces(archive.open(names[0]))
    except DataFileError:
        raise
    except (RuntimeError, ValueError) as error:  # Encryption, an unknown method or a damaged directory.
        raise DataFileError(path, f"the archive cannot be opened ({error})") from error
