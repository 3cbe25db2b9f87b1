import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile

import pandas as pd
import pytest

from keras_darnn.forecasting.reading import limits, read_table

TEXT = "Größe (°C),site\n1.5,Köln\n2.5,Besançon\n"
COLUMNS = {"Größe (°C)": [1.5, 2.5], "site": ["Köln", "Besançon"]}


def zipped(content, names=("data/a.csv", "__MACOSX/data/._a.csv")):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


COMPRESSORS = [gzip.compress, bz2.compress, lzma.compress, zipped]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\r\n", "\r"])
def test_unicode(read, encoding, ending):
    assert read(TEXT.replace("\n", ending).encode(encoding)).to_dict("list") == COLUMNS


@pytest.mark.parametrize("word", ["Łódź", "Москва", "年", "µ", "№", "≥5", "Muğla"])
def test_utf_8_is_never_taken_for_windows_1252(read, word):
    assert list(read(f"date|{word}\n2024-01-01|1\n".encode()).columns) == [word]


def test_windows_1252_is_assumed_aloud(read):
    with pytest.warns(UserWarning, match="as in 'Größe'.*encoding='cp1252'"):
        assert read(TEXT.encode("cp1252")).to_dict("list") == COLUMNS


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Łódź", "cp1250"),
        ("Śląsk", "cp1250"),
        ("ΔT", "cp1253"),
        ("北京", "gbk"),
    ],
)
def test_other_code_pages_need_naming(read, refusal, word, encoding):
    content = f"x,site\n1,{word}\n".encode(encoding)
    assert "Line 2" in refusal(content) and "encoding=" in refusal(content)
    assert list(read(content, encoding=encoding)["site"]) == [word]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        (
            "gbk",
            "日期 时间 温度 气温 销量 价格 年 月 北 区 风速 ℃ °C 负荷 高 低 量 电 PM2.5年 A区",
        ),
        ("cp950", "日期 時間 溫度 量 高 年 月 電 值 天 價格 站 雨"),
        ("cp932", "日付 年 月 日 時 気温 売上 電力 量 雨 ℃ データ 東京 数 値"),
        ("cp949", "날짜 일시 기온 년 월 값 량 시 매출"),
    ],
)
def test_east_asian_text_is_refused(refusal, encoding, words):
    for word in words.split():
        message = refusal(f"{word},x\n1,2\n".encode(encoding))
        assert repr(encoding) in message, word


def test_what_passes_for_western_is_shown_as_it_was_read(read):
    with pytest.warns(UserWarning, match="as in 'Muðla'"):
        read("Muğla,x\n1,2\n".encode("cp1254"))


@pytest.mark.parametrize(
    "word", ["Köln", "Année", "°C", "T (°C)", "µg/m³", "€", "Preço", "AÑO", "Été", "m²"]
)
def test_western_text_still_is(read, word):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert list(read(f"{word},x\n1,2\n".encode("cp1252")).columns) == [word, "x"]


@pytest.mark.parametrize("compress", COMPRESSORS)
def test_compressed(read, refusal, compress):
    content = compress(TEXT.encode())
    assert read(content).to_dict("list") == COLUMNS
    assert "cannot be read" in refusal(content[:-12])


@pytest.mark.parametrize("compress", [bytes, *COMPRESSORS])
def test_size_limit_counts_expanded_bytes(refusal, monkeypatch, compress):
    monkeypatch.setattr(limits, "MAX_BYTES", 5_000)
    assert "limit of 5,000 bytes" in refusal(compress(b"a,b\n" + b"1,2\n" * 2_000))


def test_limits_on_shape(refusal, monkeypatch):
    assert "20,001 columns" in refusal("a," * 20_000 + "a\n" + "1," * 20_000 + "1\n")
    assert "Line 1 is longer" in refusal("a" * 3_000_000)
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    assert "limit of 100 cells" in refusal("a,b\n" + "1,2\n" * 51)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b'[{"a": 1}]', "JSON"),
        (b"<!DOCTYPE html><p>Sign in", "web page"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", ".xls"),
        (b"a,b\n1,2\n3\0\0,4\n", "Line 3 holds a NUL"),
        (zipped(b"a\n1\n", ["a.csv", "b.csv"]), "['a.csv', 'b.csv']"),
    ],
    ids=["json", "html", "xls", "damaged", "two tables"],
)
def test_other_content_is_named(refusal, content, words):
    assert words in refusal(content)


def test_wrong_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="cannot be read"):
        read_table(tmp_path)


def test_workbook(read):
    rows = [["Report"], [], ["date", "stored", "typed"]]
    rows += [[datetime.datetime(2024, 1, 2), 1.234, "1,5"], [datetime.date(2024, 1, 1), 2, "2,5"]]
    content = workbook(notes=[["Read me"]], data=rows)
    for frame in read(content), read(content, decimal=","), read(zipped(content, ["a.xlsx"])):
        assert frame.to_dict("list") == {"stored": [2, 1.234], "typed": [2.5, 1.5]}
        assert list(frame.index) == list(pd.date_range("2024-01-01", periods=2))


def test_workbook_refusals(read, refusal):
    content = workbook(a=[["x"], [1], [2]], b=[["x"], [3], [4]])
    assert "sheet= one of ['a', 'b']" in refusal(content)
    assert "no sheet 'c'" in refusal(content, sheet="c")
    assert list(read(content, sheet="b")["x"]) == [3, 4]
    assert "Cell A4" in refusal(workbook(a=[["x"], [1], [2], ["=A2+A3"]]))


def test_a_missing_extra_is_named(read, monkeypatch):
    content = workbook(a=[["x"], [1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match="excel"):
        read(content)


def test_parquet(read, refusal):
    pytest.importorskip("pyarrow")
    index = pd.date_range("2024-03-30", periods=3, tz="Europe/Paris", unit="us", name="at")
    columns = {"x": [1.234, None, 3], "on": [True, False, True], "zip": ["007", "010", "007"]}
    frame = pd.DataFrame(columns, index)
    content = frame[::-1].to_parquet()
    pd.testing.assert_frame_equal(read(content, text="zip"), frame, check_freq=False)
    assert "damaged" in refusal(content[:-20])

    days = pd.DataFrame({"day": [datetime.date(2024, 1, 2)], "x": [1]})
    assert list(read(days.to_parquet()).index) == [pd.Timestamp(2024, 1, 2)]
