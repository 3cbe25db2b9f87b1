"""Writing files atomically, in local or remote folders, and checking what is read from them."""

import bz2
import copy
import io
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from keras_darnn._validation import require


def check_destination(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    # A rename would replace even a file that its owner has protected.
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    if _is_stream(path):
        return path
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    if target.is_symlink():
        raise OSError(f"Cannot write {path}: its links lead in a circle.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {target.parent} is read-only.")
    return path


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path of the same name, which replaces `path` if the block succeeds.

    A file keeps its permissions, and a link stays a link to the new file. A pipe or a device
    cannot be replaced, so it is sent the content once that is whole.
    """
    path = check_destination(path)
    target = Path(os.path.realpath(path))
    # The slow part goes elsewhere, so that a kill during it leaves nothing beside the destination.
    with tempfile.TemporaryDirectory() as elsewhere:
        yield (content := Path(elsewhere, path.name))
        if _is_stream(path):
            with path.open("ab") as stream:
                stream.write(content.read_bytes())
            return
        with tempfile.TemporaryDirectory(dir=target.parent) as beside:
            with (temporary := Path(beside, path.name)).open("wb") as file:
                file.write(content.read_bytes())
                file.flush()
                os.fsync(file.fileno())
            # There may be no old file. FAT has no modes, and Windows no owners.
            with suppress(OSError, AttributeError):
                shutil.copymode(target, temporary)
                os.chown(temporary, -1, target.stat().st_gid)
                os.chown(temporary, target.stat().st_uid, -1)  # Only root may.
            os.replace(temporary, target)


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe, a device, or an open file's alias such as /dev/stdout."""
    if not path.exists():
        return False
    return not path.is_file() or path.parent.resolve() in (Path("/dev"), Path("/dev/fd").resolve())


def check_zip_members(archive: zipfile.ZipFile) -> None:
    """Raise `BadZipFile` unless every member has the size and the checksum that it declares.

    `ZipFile.read` expands a member whole before it cuts it to that size, so call this first.
    """
    for member in archive.infolist():
        size = 0
        # One read of LZMA data expands all the bytes that it asks for, by up to 7,000 times.
        chunk_bytes = 2**12 if member.compress_type == zipfile.ZIP_LZMA else 2**20
        with _open_member(archive, member) as content:
            while size <= member.file_size and (chunk := content.read(chunk_bytes)):
                size += len(chunk)
        if size != member.file_size:
            raise zipfile.BadZipFile(f"{member.filename} is not of the size that it declares")


def _open_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    """Return a stream that does not end at the member's declared size."""
    altered: Any = copy.copy(member)
    if member.compress_type != zipfile.ZIP_BZIP2:
        altered.file_size += 1
        return archive.open(altered)
    # `zipfile` expands bzip2 data without any bound, so `bz2` gets the stored bytes.
    altered.compress_type, altered.CRC = zipfile.ZIP_STORED, None
    altered.file_size = member.compress_size
    return bz2.open(io.BytesIO(archive.read(altered)))


def from_json(value: Any, kind: Any) -> Any:
    """Return parsed JSON as a `kind`, such as a dataclass, or raise an error if it is none."""

    def array_or_name(kind: type, value: Any) -> Any:
        if kind is not np.ndarray:
            return as_tuples(value)
        if (array := np.array(value)).dtype.kind not in "biuf":
            raise TypeError("Expected an array of numbers")
        return array

    return msgspec.convert(value, kind, dec_hook=array_or_name)


def as_tuples(value: Any) -> Any:
    """Turn lists into tuples at any depth, because JSON has none and names must be hashable."""
    if isinstance(value, dict):
        return {key: as_tuples(item) for key, item in value.items()}
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def read(path: str) -> bytes | None:
    """Return the content of a local or remote file, or `None` if it does not exist."""
    if not _is_remote(path):
        return Path(path).read_bytes() if os.path.exists(path) else None
    if not _gfile().exists(path):
        return None
    with _gfile().GFile(path, "rb") as file:
        return bytes(file.read())


def write(path: str, content: bytes) -> None:
    """Write a local or remote file atomically, and create its folder if it is missing."""
    if _is_remote(path):
        _gfile().makedirs(os.path.dirname(path))
        with _gfile().GFile(path, "wb") as file:  # Object stores publish a file when it is closed.
            file.write(content)
        return
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def remove(path: str) -> None:
    """Remove the file if it is there, and a local folder if that leaves it empty."""
    if _is_remote(path):
        if _gfile().exists(path):
            _gfile().remove(path)
        return
    Path(path).unlink(missing_ok=True)
    with suppress(OSError):
        Path(path).parent.rmdir()


def _is_remote(path: str) -> bool:
    return "://" in path


def _gfile() -> Any:
    return require("tensorflow", "tensorflow").io.gfile
