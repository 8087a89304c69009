"""Reads the members of a zip archive, zstd ones included, within a limit on what is unpacked."""

import copy
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO

from esel.core.errors import InputError, describe
from esel.tables.frames import MAX_FILE_BYTES

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

MAX_MEMBER_BYTES = 1 << 30
ZSTD = 93  # the zip method


class Archive:
    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self._path, self._unpacked = path, 0
        try:
            self._zip = zipfile.ZipFile(file)
        except (zipfile.BadZipFile, NotImplementedError, ValueError):
            raise InputError(
                f"{path}: not a whole zip archive. It was cut short, is still being written, or is another kind "
                "of file."
            ) from None
        self.sizes = {member.filename: member.file_size for member in self._zip.infolist()}  # a name's last entry

    def read(self, name: str) -> bytes:
        member = self._zip.getinfo(name)
        self._unpacked += member.file_size
        if member.file_size > MAX_MEMBER_BYTES or self._unpacked > MAX_FILE_BYTES:
            raise InputError(
                f"{self._path}: unpacking {name} would pass the limit of {MAX_MEMBER_BYTES >> 30} GB a member and "
                f"{MAX_FILE_BYTES >> 30} GB an archive."
            )
        try:
            if member.compress_type == ZSTD:
                return self._read_zstd(member)
            with self._zip.open(member) as stream:
                return stream.read(member.file_size + 1)  # a bare read() would unpack past a false size
        except Exception as error:  # each decompressor has its own
            raise InputError(f"{self._path}: the member {name} is damaged ({describe(error)}).") from None

    def _read_zstd(self, member: zipfile.ZipInfo) -> bytes:
        """Inspect writes a large member as several frames, and a `zipfile` that knows zstd stops after the first."""
        raw = copy.copy(member)
        raw.compress_type, raw.file_size = zipfile.ZIP_STORED, member.compress_size
        del raw.CRC  # which is that of the unpacked bytes
        with self._zip.open(raw) as packed, zstd.ZstdFile(packed) as stream:
            content = stream.read(member.file_size + 1)
        if zlib.crc32(content) != member.CRC:
            raise zipfile.BadZipFile("its checksum is wrong")
        return content
