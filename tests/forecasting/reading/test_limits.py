"""Small files that expand to gigabytes are refused, in a process with little memory to spare."""

import bz2
import gzip
import io
import struct
import sys
import zipfile

import numpy as np
import pytest
from support import run_python

from keras_darnn.forecasting.reading import limits

READ_UNDER_A_CAP = """
import pathlib, resource, sys
import openpyxl, pyarrow
from keras_darnn import read_table

pyarrow.set_cpu_count(1)
read_table(sys.argv[1] + "/../start.parquet")  # Arrow reserves address space when it is first used.
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 600 * 2**20,) * 2)
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        print(path.name, len(read_table(path)))
    except ValueError as error:
        print(path.name, error)
"""


def zipped(content, method, declared_size=None):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        archive.writestr("table.csv", content)
    data = bytearray(buffer.getvalue())
    if declared_size is not None:
        struct.pack_into("<I", data, data.rindex(b"PK\x01\x02") + 24, declared_size)
    return bytes(data)


def write_parquet(path, text, rows, **options):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    notes = pyarrow.DictionaryArray.from_arrays(np.zeros(rows, "int32"), [text])
    parquet.write_table(pyarrow.table({"note": notes, "y": np.zeros(rows)}), path, **options)


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_zip_member_must_have_the_size_that_it_declares(read, refusal, method):
    content = b"a,b\n" + b"1,2\n" * 1000
    assert len(read(zipped(content, method))) == 1000
    assert "cannot be read" in refusal(zipped(content, method, declared_size=100))


def test_compressed_content_that_is_measured_first_is_read_whole(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 5000)
    assert len(read(gzip.compress(b"a,b\n" + b"1,2\n" * 1000))) == 1000


def test_the_line_limit_holds_on_every_line(refusal):
    assert "Line 5002 is longer" in refusal("a,b\n" + "1,y\n" * 5000 + "1," + "x" * 2**21 + "\n")


def test_the_cell_limit_counts_a_wide_table_in_its_long_form(read, refusal, monkeypatch):
    content = "a,b,c,2001,2002,2003,2004\n" + "x,y,z,1,2,3,4\n" * 3
    monkeypatch.setattr(limits, "MAX_CELLS", 50)
    assert read(content, wide=False).shape == (3, 7)
    assert "limit of 50 cells" in refusal(content, wide=True)


def test_nested_parquet_columns_are_named(refusal):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    parquet.write_table(pyarrow.table({"tags": [[1], [2, 3]]}), buffer := io.BytesIO())
    assert "'tags' holds nested values" in refusal(buffer.getvalue())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It caps the address space as Linux does.")
def test_the_limits_hold_before_the_memory_is_spent(tmp_path):
    folder, zeros = tmp_path / "files", bytes(700 * 2**20)
    folder.mkdir()
    write_parquet(tmp_path / "start.parquet", "x", 3)
    (folder / "tiny.csv").write_text("a,b\n1,2\n3,4\n5,6\n")
    (folder / "large.gz").write_bytes(gzip.compress(zeros, 1) * 3)
    (folder / "large.bz2").write_bytes(bz2.compress(zeros[: 2**26]) * 20)
    (folder / "deflate.zip").write_bytes(zipped(zeros, zipfile.ZIP_DEFLATED, 100))
    (folder / "bzip2.zip").write_bytes(zipped(zeros, zipfile.ZIP_BZIP2, 100))
    write_parquet(folder / "text.parquet", "x" * 2000, 2_000_000, store_schema=False)
    write_parquet(folder / "categories.parquet", "x" * 2000, 2_000_000)
    (folder / "lines.gz").write_bytes(gzip.compress(b"a,b,c\n1,2,3\n4,5,6" + b"\n" * 10**8, 1))

    lines = run_python(folder, code=READ_UNDER_A_CAP).stdout.splitlines()
    results = dict(line.split(" ", 1) for line in lines)
    assert results.pop("tiny.csv") == "3" and len(results) == 7
    for name, result in results.items():
        assert ("cannot be read" if name.endswith(".zip") else "the limit of") in result, name
