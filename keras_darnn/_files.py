"""Writing files atomically, in local or remote folders, and checking zip archives before use."""

import bz2
import copy
import io
import os
import shutil
import stat
import tempfile
import time
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from keras_darnn._validation import require

_SCRATCH, _ABANDONED_SECONDS = ".writing-", 60


def check_destination(path: str | os.PathLike[str]) -> Path:
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    # A rename would replace even a file that its owner has protected.
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only.")
    if _is_stream(path):
        return path
    target = _target_of(path)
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
    # The slow part goes elsewhere, so that a kill leaves nothing beside the destination.
    with tempfile.TemporaryDirectory() as folder:
        temporary = Path(folder) / path.name
        yield temporary
        with temporary.open("rb") as content:
            if _is_stream(path):
                with path.open("ab") as stream:
                    shutil.copyfileobj(content, stream)
            else:
                _replace(_target_of(path), content)


def _replace(target: Path, content: BinaryIO) -> None:
    # A rename is atomic only within one file system.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=_SCRATCH) as folder:
        with (copy := Path(folder) / target.name).open("wb") as file:
            shutil.copyfileobj(content, file)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _copy_permissions(target, copy)
        copy.replace(target)
    for scratch in target.parent.glob(f"{_SCRATCH}*"):
        with suppress(OSError):  # What a kill left of this file, unless another writer is at work.
            if time.time() - (scratch / target.name).stat().st_mtime > _ABANDONED_SECONDS:
                (scratch / target.name).unlink()
                scratch.rmdir()


def _target_of(path: Path) -> Path:
    return Path(os.path.realpath(path)) if path.is_symlink() else path


def _is_stream(path: Path) -> bool:
    """Whether `path` is a pipe, a device, or an open file's alias such as /dev/stdout."""
    if not path.exists():
        return False
    return not path.is_file() or path.parent.resolve() in (Path("/dev"), Path("/dev/fd").resolve())


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    if hasattr(os, "chown"):  # Windows has none.
        # The group comes first: any member may set it, but only root may set the owner.
        with suppress(OSError):
            os.chown(new, -1, status.st_gid)
            os.chown(new, status.st_uid, -1)
    # Some file systems, such as FAT, have one mode for all files and refuse to set another.
    with suppress(PermissionError):
        new.chmod(stat.S_IMODE(status.st_mode))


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
