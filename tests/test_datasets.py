import hashlib
import http.server
import io
import threading
import zipfile

import pandas as pd
import pytest

from keras_darnn import datasets
from keras_darnn.datasets import sml2010

HEADER = b"#  1:Date 2:Time 3:Room\n"
FILES = {
    "NEW-DATA-1.T15.txt": HEADER + b"13/03/2012 11:45 18.5\n13/03/2012 12:00 19.5\n",
    "NEW-DATA-2.T15.txt": HEADER + b"01/05/2012 00:00 20.5\n01/05/2012 00:15 21.5\n",
}


def archive(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as file:
        for name, content in files.items():
            file.writestr(name, content)
    return buffer.getvalue()


@pytest.fixture
def server(monkeypatch, tmp_path):
    """Serves `server.body` on loopback, in place of the real archive."""
    monkeypatch.setattr(
        sml2010, "SHA256", {name: hashlib.sha256(x).hexdigest() for name, x in FILES.items()}
    )
    monkeypatch.delenv("KERAS_DARNN_DATA", raising=False)
    monkeypatch.setenv("KERAS_HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(200 if self.server.body else 503)
            self.end_headers()
            self.wfile.write(self.server.body)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = 0, f"http://127.0.0.1:{server.server_port}/sml2010.zip"
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(
    "body", [archive(FILES), archive({"inner.zip": archive(FILES)})], ids=["flat", "nested"]
)
def test_download_is_cached(server, body, tmp_path):
    server.body = body
    for _ in range(2):
        frame = datasets.load_sml2010(url=server.url)
        assert frame["3:Room"].tolist() == [18.5, 19.5, 20.5, 21.5]
        assert frame.index[2] == pd.Timestamp("2012-05-01")
    assert server.requests == 1
    assert len(datasets.load_sml2010(tmp_path / "datasets" / "sml2010", url=server.url)) == 4


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        (b"", "503"),
        (b"<html>", "not a zip"),
        (archive({}), "holds no"),
        (archive(FILES | {"NEW-DATA-2.T15.txt": b"other"}), "SHA-256"),
    ],
    ids=["down", "page", "empty", "changed"],
)
def test_a_failed_download_says_what_to_fetch_and_keeps_nothing(server, body, cause, tmp_path):
    server.body = body
    with pytest.raises(
        OSError, match=f"{cause}.*Fetch {server.url} and put NEW-DATA-1.*{tmp_path}"
    ):
        datasets.load_sml2010(url=server.url)
    assert not list(tmp_path.rglob("*.txt"))


def test_the_real_sml2010(data_folder):
    frame = datasets.load_sml2010()
    assert len(frame) == 4137 and frame.index.is_monotonic_increasing
    assert frame[datasets.SML2010_TARGET].iloc[0] == 17.8275
    assert frame[list(datasets.SML2010_DRIVERS)].shape == (4137, 16)


def test_weather():
    assert len(datasets.load_weather(None)) == 26_115
    newark = datasets.load_weather("EWR")
    assert newark.index[0] == pd.Timestamp("2013-01-01 06:00", tz="UTC")
    assert newark["temp"].iloc[0] == 39.02 and newark.index.is_unique
    raw = datasets.load_weather(raw=True)
    assert (raw["hour"] == raw.index.hour).all()
    with pytest.raises(ValueError, match=r"'JFK'.*Received: 'LHR'"):
        datasets.load_weather("LHR")
