"""Unpacking within the limits, whatever sizes an archive claims."""

import copy
import gzip
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from ldfjax.errors import InputError
from ldfjax.io import limits

_CHUNK_BYTES = 2**20


@contextmanager
def refusing_damage(name: str, kind: str) -> Iterator[None]:
    """Name the file in any error. Libraries raise errors of every type on a damaged one."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:
        cause = " ".join(str(error.__cause__ or error).split())[:200] or type(error).__name__
        raise InputError(f"{name}: This {kind} is damaged, and cannot be read: {cause}") from None


def check_unpacked(size: int) -> None:
    if size > limits.UNPACKED_BYTES:
        most = limits.UNPACKED_BYTES / 2**20
        raise InputError(f"Unpacked, the file holds more than the limit of {most:g} MiB.")


def unzip(data: bytes) -> dict[str, bytes]:
    files, size = {}, 0
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        if len(members) > limits.SHEETS:
            raise InputError(f"The file has more than the limit of {limits.SHEETS:,} parts.")
        check_unpacked(sum(member.file_size for member in members))
        for member in map(copy.copy, members):
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError("The archive uses an unusual compression. Unpack it first.")
            member.file_size = limits.UNPACKED_BYTES + 1  # read to its true end, and count
            with archive.open(member) as file:
                files[member.filename] = _read(file, size)
            size += len(files[member.filename])
    return files


def gunzip(data: bytes) -> bytes:
    with gzip.GzipFile(fileobj=io.BytesIO(data)) as file:
        return _read(file, 0)


def _read(file: IO[bytes] | gzip.GzipFile, already: int) -> bytes:
    data = io.BytesIO()
    while chunk := file.read(_CHUNK_BYTES):
        check_unpacked(already + data.tell() + len(chunk))
        data.write(chunk)
    return data.getvalue()
