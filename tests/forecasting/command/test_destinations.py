import os
import stat

import pandas as pd
import pytest

from keras_darnn.forecasting.command.writing import write_csv

CSV = "a\n1\n"


def write(path):
    write_csv(pd.DataFrame({"a": [1]}), str(path))


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_a_new_file_follows_the_umask_and_an_old_one_keeps_its_mode(tmp_path):
    path, before = tmp_path / "out.csv", os.umask(0o027)
    try:
        write(path)
    finally:
        os.umask(before)
    assert mode_of(path) == 0o640
    path.chmod(0o606)
    write(path)
    assert mode_of(path) == 0o606


@pytest.mark.skipif(os.geteuid() != 0, reason="Only root can give a file away")
def test_a_file_keeps_its_owner(tmp_path):
    path = tmp_path / "out.csv"
    path.touch()
    os.chown(path, 1234, 5678)
    write(path)
    assert (path.stat().st_uid, path.stat().st_gid, path.read_text()) == (1234, 5678, CSV)


def test_a_chain_of_links_to_nothing_stays_and_gets_its_file(tmp_path):
    (tmp_path / "runs").mkdir()
    (tmp_path / "runs/latest").symlink_to("7.txt")
    (tmp_path / "out.csv").symlink_to("runs/latest")
    write(tmp_path / "out.csv")
    assert (tmp_path / "runs/7.txt").read_text() == CSV
    assert (tmp_path / "out.csv").is_symlink() and (tmp_path / "runs/latest").is_symlink()


@pytest.mark.parametrize(("target", "message"), [("out.csv", "circle"), ("gone/a", "no folder")])
def test_a_link_that_leads_nowhere_is_refused(target, message, tmp_path):
    (tmp_path / "out.csv").symlink_to(target)
    with pytest.raises(OSError, match=f"Cannot write.*{message}"):
        write(tmp_path / "out.csv")
    assert os.readlink(tmp_path / "out.csv") == target


@pytest.mark.parametrize("protected", ["out.csv", "."])
def test_what_is_read_only_is_refused(protected, tmp_path, monkeypatch):
    # Root may write anything, so answer as the system does to any other owner.
    monkeypatch.setattr(os, "access", lambda path, _: bool(mode_of(path) & stat.S_IWUSR))
    (tmp_path / "out.csv").write_text("old")
    (tmp_path / protected).chmod(0o555)
    with pytest.raises(PermissionError, match="read-only"):
        write(tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text() == "old"


def test_a_pipe_is_written_to_and_stays_a_pipe(tmp_path):
    path = tmp_path / "pipe"
    os.mkfifo(path)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write(path)
        assert reader.read() == CSV and path.is_fifo()


def test_a_redirected_stream_keeps_what_it_holds(tmp_path):
    """As in `--out /dev/stdout >> log`."""
    with (tmp_path / "log").open("a") as log:
        print("before", file=log, flush=True)
        write(f"/dev/fd/{log.fileno()}")
        print("after", file=log)
    assert (tmp_path / "log").read_text() == f"before\n{CSV}after\n"
