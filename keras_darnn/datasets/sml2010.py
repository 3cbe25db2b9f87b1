"""SML2010: sensors in a house, every 15 minutes (UCI Machine Learning Repository, CC BY 4.0)."""

import hashlib
import os
import shutil
import tempfile
from pathlib import Path

import keras
import pandas as pd

URL = "https://archive.ics.uci.edu/static/public/274/sml2010.zip"
SHA256 = {
    "NEW-DATA-1.T15.txt": "bd5a4c4f1f6a0652258179c9963fb5c90885eedee4a981617898c18d6b5c4541",
    "NEW-DATA-2.T15.txt": "1c008643381903a51557a0599cbd7706ae71b07f2d449d165b17f13b6e12a97e",
}

SML2010_TARGET = "4:Temperature_Habitacion_Sensor"
# The paper counts 16 drivers without naming them. These are inferred from that count.
SML2010_DRIVERS = (
    "3:Temperature_Comedor_Sensor",
    "5:Weather_Temperature",
    "6:CO2_Comedor_Sensor",
    "7:CO2_Habitacion_Sensor",
    "8:Humedad_Comedor_Sensor",
    "9:Humedad_Habitacion_Sensor",
    "10:Lighting_Comedor_Sensor",
    "11:Lighting_Habitacion_Sensor",
    "13:Meteo_Exterior_Crepusculo",
    "14:Meteo_Exterior_Viento",
    "15:Meteo_Exterior_Sol_Oest",
    "16:Meteo_Exterior_Sol_Est",
    "17:Meteo_Exterior_Sol_Sud",
    "18:Meteo_Exterior_Piranometro",
    "22:Temperature_Exterior_Sensor",
    "23:Humedad_Exterior_Sensor",
)


def load_sml2010(folder: str | os.PathLike[str] | None = None, *, url: str = URL) -> pd.DataFrame:
    """Both SML2010 files as one frame of 4,137 rows, indexed by time, with a week between them.

    Args:
        folder: Where the two files are, directly or in a subfolder `sml2010`. The default is
            `KERAS_DARNN_DATA`, or else `~/.keras/datasets`. Files that are not there are
            downloaded, checked and kept there.
        url: The archive to download.
    """
    home = _locate(folder)
    if not _has_files(home):
        _download(url, home)
    for name in SHA256:
        path = home / name
        _check_digest(name, path.read_bytes(), f"Delete {path} to have it fetched again.")
    return pd.concat(_read(home / name) for name in SHA256)


def _locate(folder: str | os.PathLike[str] | None) -> Path:
    """The folder that holds the files, or that is to receive them."""
    cache = Path(os.environ.get("KERAS_HOME", "~/.keras")) / "datasets"
    root = Path(folder or os.environ.get("KERAS_DARNN_DATA") or cache).expanduser()
    return root if _has_files(root) else root / "sml2010"


def _has_files(folder: Path) -> bool:
    return all((folder / name).is_file() for name in SHA256)


def _check_digest(name: str, content: bytes, advice: str) -> None:
    digest = hashlib.sha256(content).hexdigest()
    if digest != SHA256[name]:
        raise OSError(f"{name} should have SHA-256 {SHA256[name]}, but has {digest}. {advice}")


def _download(url: str, folder: Path) -> None:
    advice = f"Fetch {url} and put {' and '.join(SHA256)} from it in {folder}."
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        try:
            archive = keras.utils.get_file("sml2010.zip", url, cache_dir=scratch)
            shutil.unpack_archive(archive, files := Path(scratch, "files"))
            for inner in list(files.rglob("*.zip")):
                shutil.unpack_archive(inner, files)
        except Exception as error:  # `get_file` raises nothing more specific.
            raise OSError(f"Could not download SML2010 ({error}). {advice}") from error
        found = {path.name: path for path in files.rglob("*")}
        for name in SHA256:
            if name not in found:
                raise OSError(f"The download holds no {name}. {advice}")
            _check_digest(name, found[name].read_bytes(), advice)
        for name in SHA256:
            found[name].replace(folder / name)


def _read(path: Path) -> pd.DataFrame:
    header, *_ = path.read_text("ascii").splitlines()
    frame = pd.read_csv(path, sep=r"\s+", comment="#", names=header.lstrip("#").split())
    times = pd.to_datetime(frame.pop("1:Date") + " " + frame.pop("2:Time"), dayfirst=True)
    return frame.set_index(times.rename("1:Date"))
