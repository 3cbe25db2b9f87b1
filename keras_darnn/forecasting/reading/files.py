"""Opening a file: compression, text encodings, Parquet and xlsx.

Formats are recognised by their first bytes, since file names are often wrong.
"""

import bz2
import contextlib
import csv
import datetime
import gzip
import io
import itertools
import lzma
import re
import zipfile
import zlib
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from charset_normalizer import from_bytes

from keras_darnn._validation import require, warn
from keras_darnn.forecasting.files import check_zip_members
from keras_darnn.forecasting.reading import limits
from keras_darnn.forecasting.reading.header import unique_names
from keras_darnn.forecasting.reading.options import ReadOptions
from keras_darnn.forecasting.reading.rows import HEAD_LINES, is_value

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
_CHUNK_BYTES = 2**20

_WIDE_ENCODINGS = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
# What other code pages, and UTF-8 with a stray byte, look like when taken for Windows-1252.
# charset-normalizer does not decide this, because it takes many such small tables for Western.
_NOT_WESTERN = re.compile(
    r"[^\0-\x7fÀ-ÿŒœ\xa0°µ²³€£¥§©®±·«»ºª¿¡‰–—−‘’‚“”„…™]"  # A character that tables don't use,
    r"|[À-ÿ]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])"  # a word of accents alone,
    r"|[²³£¥][a-zà-ÿ]|[a-z][¿¡œ]\b"  # a symbol in a letter's place,
    r"|[ÂÃ][^\0-\x7fÀ-ÿ]"  # or a two-byte UTF-8 sequence.
)
_EAST_ASIAN = ("gbk", "cp932", "cp949", "cp950", "euc_jp")
_NON_ASCII = re.compile(r"[^\0-\x7f]+")
# Where Western text has them. Two bytes of an East Asian character seldom land in these places.
_SURELY_WESTERN = re.compile(
    r"(?<=[A-Za-z])[ß-öø-ÿœ]{1,2}(?![^\0-\x7f])|(?<=[A-Z])[À-ÖØ-Þ](?![^\0-\x7f])"  # After a letter,
    r"|(?<![^\0-\x7f])[À-ÿ](?=[a-z]{2}|[A-Z]{3})"  # at the start of a word,
    r"|(?<![^\0-\x7f])(?:[°º][CF]|µ[gmsSlV]|[£€¥][\dmk])"  # in a unit,
    r"|(?<=[a-z])’(?=[a-z])"  # or as an apostrophe.
)

_MAX_BATCH_ROWS = 2**13


def read_content(path: Path) -> bytes:
    """Return the file's bytes, decompressed."""
    if not path.exists():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        limits.check_size(path.stat().st_size)
        with path.open("rb") as file:
            content = _decompress(_read_file(file))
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
                content = _expand(stream)
    return _unzip(content) if content.startswith(_ZIP) else content


def _unzip(content: bytes, *, nested: bool = False) -> bytes:
    """Return a workbook as it is, or else the archive's one file, which may be a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_size(sum(member.file_size for member in archive.infolist()))
        check_zip_members(archive)
        if "xl/workbook.xml" in archive.namelist():
            return content
        names = [name for name in archive.namelist() if not _is_folder_or_hidden(name)]
        if nested or len(names) != 1:
            shown = names[:_NAMES_IN_ERROR]
            raise ValueError(f"The archive holds {shown}. Extract the one table to read.")
        member = archive.read(names[0])
    return _unzip(member, nested=True) if member.startswith(_ZIP) else member


def _is_folder_or_hidden(name: str) -> bool:
    """Whether a member is a folder or a hidden file, such as macOS adds for each real one."""
    return name.endswith("/") or any(part.startswith(".") for part in name.split("/"))


def _read_file(file: io.BufferedIOBase) -> bytes:
    """Read in chunks, because a pipe has no size to check beforehand."""
    content = io.BytesIO()
    while chunk := file.read(_CHUNK_BYTES):
        limits.check_size(content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _expand(stream: io.BufferedIOBase) -> bytes:
    """Decompress. Large content is measured first, and is kept only if it is within the limit."""
    content = stream.read(limits.MAX_BYTES // 32)
    size = len(content)
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        limits.check_size(size)
    if size == len(content):
        return content
    stream.seek(0)
    return stream.read(size)


def to_utf8(content: bytes, encoding: str | None) -> bytes:
    """Convert to UTF-8 with line feeds. A byte-order mark overrides `encoding`."""
    if content.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) or (b"\0" in content[:2] and not encoding):
        reading = from_bytes(content, cp_isolation=_WIDE_ENCODINGS, threshold=1).best()
        content = str(reading or "").encode() or content
    elif encoding or not content.isascii():
        content = _decode(content, "utf-8" if content.startswith(BOM_UTF8) else encoding).encode()
    content = content.removeprefix(BOM_UTF8)
    if b"\r" in content:
        # Python's csv module on Windows writes \r\r\n.
        content = content.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    content = content.rstrip(b"\0\x1a")  # Padding, and DOS's end-of-file character.

    first_nul = content.find(b"\0")
    if first_nul >= 0:
        raise ValueError(
            f"Line {_line_at(content, first_nul)} holds a NUL byte, so the file is damaged or is "
            "not text. If it is UTF-16, pass encoding='utf-16-le'."
        )
    return content


def _decode(content: bytes, encoding: str | None) -> str:
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        problem = f"Line {_line_at(content, error.start)} is not valid {encoding or 'UTF-8'}"

    text = content.decode("cp1252", errors="replace")
    word = re.search(r"\w{0,20}[^\0-\x7f]\w*", text)
    if encoding or not word or _NOT_WESTERN.search(text) or _may_be_east_asian(content, text):
        raise ValueError(
            f"{problem}. Pass the file's code page, such as encoding='cp1252' (Western), 'cp1250' "
            "(Central European), 'cp1251' (Cyrillic), 'gbk' or 'cp950' (Chinese), 'cp932' "
            "(Japanese) or 'cp949' (Korean)."
        )
    warn(
        f"{problem}, so the file is read as Windows-1252, as in {word[0]!r}. "
        "Pass encoding='cp1252' to confirm this, or another code page if letters look wrong."
    )
    return text


def _may_be_east_asian(content: bytes, western: str) -> bool:
    n_unexplained = len(_NON_ASCII.findall(_SURELY_WESTERN.sub("a", western)))
    is_ambiguous = n_unexplained >= len(_NON_ASCII.findall(western)) / 2
    # Their characters take two bytes. A few single ones decode too, but mean nothing.
    return is_ambiguous and any(
        0 < len(_decoded(content, each)) < len(content) for each in _EAST_ASIAN
    )


def _decoded(content: bytes, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except UnicodeDecodeError:
        return ""


def _line_at(content: bytes, offset: int) -> int:
    return content.count(b"\n", 0, offset) + 1


def read_parquet(content: bytes) -> pd.DataFrame:
    """Return the stored columns, the index among them, with rows numbered from 1."""
    pyarrow = require("pyarrow", "parquet")
    try:
        file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
        for column in file.schema_arrow:
            if pyarrow.types.is_nested(column.type):
                raise ValueError(
                    f"Column {column.name!r} holds nested values ({column.type}). Drop it."
                )
        _check_decoded_size(file)
        frame: pd.DataFrame = file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged: {' '.join(str(error).split())}") from None

    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) and frame.index.name is None:
        frame.index.name = "time"
    has_named_index = any(frame.index.names)
    frame = frame.reset_index(drop=not has_named_index, allow_duplicates=True)
    frame.columns = pd.Index(unique_names(_flat_names(frame.columns)))
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _check_decoded_size(file: Any) -> None:
    """Parquet stores repeated text once, so text is measured in batches that are not kept."""
    metadata = file.metadata
    limits.check_shape(metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    limits.check_size(sum(group.total_byte_size for group in groups))
    size = 0
    for number, group in enumerate(groups):
        chunks = map(group.column, range(group.num_columns))
        texts = [chunk for chunk in chunks if chunk.physical_type.endswith("BYTE_ARRAY")]
        # No value is longer than its column's stored bytes.
        longest_row = sum(chunk.total_uncompressed_size for chunk in texts)
        n_rows = min(max(limits.MAX_BYTES // (longest_row + 1), 1), _MAX_BATCH_ROWS)
        names = [chunk.path_in_schema for chunk in texts]
        for batch in file.iter_batches(n_rows, [number], names) if texts else ():
            for column in batch.columns:
                is_categorical = hasattr(column, "dictionary_decode")
                size += (column.dictionary_decode() if is_categorical else column).nbytes
            limits.check_size(size)


def _flat_names(columns: pd.Index) -> list[str]:
    """Return the names as text, with the parts of a MultiIndex joined: "Close AAPL"."""
    if isinstance(columns, pd.MultiIndex):
        return [" ".join(map(str, parts)).strip() for parts in columns]
    return [str(name).strip() for name in columns]


def sheet_as_csv(content: bytes, options: ReadOptions) -> bytes:
    """Return the sheet with one line for each of its rows, so that line numbers hold."""
    rows: list[list[str]] = []
    width = size = 0
    try:
        for cells in _sheet_rows(content, options.sheet):
            rows.append([_as_text(cell, options.decimal or ".") for cell in cells])
            width = max(width, len(cells))
            limits.check_shape(len(rows), width)
            size += sum(map(len, rows[-1]))  # The file stores a repeated text only once.
            limits.check_size(size)
    except (KeyError, OSError, SyntaxError) as error:  # A missing part, or broken XML.
        raise ValueError(f"The workbook is damaged: {error}. Save it again.") from None

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        padding = [""] * (width - len(row))
        writer.writerow(row + padding)
    return text.getvalue().encode()


def _sheet_rows(content: bytes, sheet: str | None) -> Iterator[tuple[Any, ...]]:
    openpyxl = require("openpyxl", "excel")

    def load(data_only: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for worksheet in book.worksheets:
            worksheet.reset_dimensions()  # Some programs declare a wrong size.
        return contextlib.closing(book)

    # openpyxl gives either a formula or its stored result, so the workbook is opened twice.
    with load(data_only=True) as results, load(data_only=False) as formulas:
        name = _choose_sheet(results, sheet)
        for cells, sources in zip(results[name].rows, formulas[name].values, strict=True):
            for cell, source in zip(cells, sources, strict=True):
                # A formula whose result is empty text has no value either, but is typed as text.
                has_no_result = cell.value is None and cell.data_type == "n"
                if has_no_result and source is not None:
                    raise ValueError(
                        f"Cell {cell.coordinate} holds a formula that was never calculated. "
                        "Open the workbook in a spreadsheet program and save it."
                    )
            yield tuple(cell.value for cell in cells)


def _choose_sheet(book: Any, sheet: str | None) -> str:
    names: list[str] = [worksheet.title for worksheet in book.worksheets]
    if sheet is not None:
        if sheet not in names:
            raise ValueError(f"There is no sheet {sheet!r}. Pass sheet= one of {names}.")
        return sheet
    with_table = [name for name in names if _shows_table(book[name])]
    if len(with_table) > 1:
        raise ValueError(f"Several sheets hold a table. Pass sheet= one of {with_table}.")
    return with_table[0] if with_table else names[0]


def _shows_table(worksheet: Any) -> bool:
    """Whether the sheet is visible and has rows of values, unlike a cover or a page of notes."""
    head = itertools.islice(worksheet.values, HEAD_LINES)
    rows_with_values = [row for row in head if any(is_value(str(cell)) for cell in row)]
    return worksheet.sheet_state == "visible" and len(rows_with_values) > 1


def _as_text(cell: object, decimal_mark: str) -> str:
    if cell is None:
        return ""
    if isinstance(cell, float):
        text = repr(cell)
        if re.search(r"\.\d{3}$", text):
            text += "0"  # As text, 1.234 could be a thousand, but 1.2340 cannot.
        return text.replace(".", decimal_mark)
    if isinstance(cell, datetime.datetime):
        return cell.isoformat(" ")
    return " ".join(str(cell).splitlines())
