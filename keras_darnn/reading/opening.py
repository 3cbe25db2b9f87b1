"""Opening a file. Formats are told by their first bytes, since names often lie."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from keras_darnn.reading import limits

_ZIP = b"PK\x03\x04"
_PARQUET = b"PAR1\x15"  # With the next byte, as a CSV file could start with a column PAR1.
# The keys of these two are regular expressions for how a file starts.
_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"(?s).{257}ustar[\0 ]": "a tar archive",
    rb"%PDF-": "a PDF",
    rb"(?i)\s*<(!doctype|html|table|\?xml)": "a web page or XML",
    rb'\s*(\[\s*)?\{\s*"': "JSON",
    rb"version https://git-lfs": "a Git LFS pointer, not the data",
}
_READ_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,  # From zipfile, for a password and for an unknown compression method.
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
)
_NAMES_IN_ERROR = 10


def read_content(path: Path) -> bytes:
    """Return the file's bytes, decompressed."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        limits.check_size(path.stat().st_size)
        with path.open("rb") as file:
            content = _decompress(_read_within_limit(file))
    except _READ_ERRORS as error:
        raise ValueError(f"The file {str(path)!r} cannot be read: {error}.") from None

    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, content):
            raise ValueError(f"The file is {description}. Save its table as CSV, xlsx or Parquet.")
    return content


def is_parquet(content: bytes) -> bool:
    return content.startswith(_PARQUET)


def is_workbook(content: bytes) -> bool:
    return content.startswith(_ZIP)  # Any other zip archive has been unpacked by now.


def _decompress(content: bytes) -> bytes:
    for signature, opener in _DECOMPRESSORS.items():
        if re.match(signature, content):
            with opener(io.BytesIO(content)) as stream:
                content = _read_within_limit(stream)
    return _unzip(content) if content.startswith(_ZIP) else content


def _unzip(content: bytes, *, nested: bool = False) -> bytes:
    """Return a workbook as it is, or else the archive's one file, which may be a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        # zipfile never expands a member past the size that it declares.
        limits.check_size(sum(member.file_size for member in archive.infolist()))
        if "xl/workbook.xml" in archive.namelist():
            return content
        names = [name for name in archive.namelist() if not _is_folder_or_hidden(name)]
        if nested or len(names) != 1:
            shown = names[:_NAMES_IN_ERROR]
            raise ValueError(f"The archive holds {shown}. Extract the one table to read.")
        member = archive.read(names[0])
    return _unzip(member, nested=True) if member.startswith(_ZIP) else member


def _is_folder_or_hidden(name: str) -> bool:
    """macOS adds a hidden file to an archive for each real one."""
    return name.endswith("/") or any(part.startswith(".") for part in name.split("/"))


def _read_within_limit(stream: io.BufferedIOBase) -> bytes:
    content = stream.read(limits.MAX_BYTES + 1)
    limits.check_size(len(content))
    return content
