import errno
import subprocess
import sys

import pytest

from corf_fast import atomic


def fail_midway(context, error):
    with context as staged:
        (staged / "part" if staged.is_dir() else staged).write_text("half")
        raise error


def test_an_interrupt_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "out.npz").write_text("old")
    for context in (
        atomic.new_file(tmp_path / "out.npz", overwrite=True),
        atomic.new_folder(tmp_path / "new"),
    ):
        with pytest.raises(KeyboardInterrupt):
            fail_midway(context, KeyboardInterrupt())
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"out.npz": "old"}


@pytest.mark.parametrize("new", [atomic.new_file, atomic.new_folder])
def test_a_full_disk_is_blamed_on_the_name_asked_for(tmp_path, new):
    with pytest.raises(OSError, match="No space left") as caught:
        fail_midway(new(tmp_path / "out"), OSError(errno.ENOSPC, "No space left on device"))
    assert caught.value.filename == str(tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "out"
    with pytest.raises(FileExistsError), atomic.new_file(path) as staged:  # noqa: PT012
        staged.write_text("ours")
        path.write_text("appeared meanwhile")
    assert path.read_text() == "appeared meanwhile"
    atomic.write_bytes(path, b"asked", overwrite=True)
    assert path.read_text() == "asked"


def test_an_empty_folder_is_filled_and_a_link_is_followed(tmp_path):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with atomic.new_folder(tmp_path / "link") as staged:
        (staged / "a").touch()
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real" / "a").exists()


def test_impossible_places_are_refused_before_any_work(tmp_path):
    with pytest.raises(IsADirectoryError):
        atomic.check_new_file(tmp_path, overwrite=True)
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        atomic.check_new_folder(tmp_path / "absent" / "out")


@pytest.mark.parametrize("new", ["new_file", "new_folder"])
def test_what_a_killed_run_left_is_removed_or_named(tmp_path, new):
    code = f"""
import os, sys
from corf_fast import atomic
with atomic.{new}(sys.argv[1]) as staged:
    (staged / "part" if staged.is_dir() else staged).write_text("half")
    os._exit(0)
"""
    subprocess.run([sys.executable, "-c", code, tmp_path / "out"], check=True)
    (leftover,) = tmp_path.iterdir()
    with pytest.warns(UserWarning, match=f"{leftover.name} was left by a run that was killed"):
        atomic.write_bytes(tmp_path / "other", b"whole")
    atomic.write_bytes(tmp_path / "out", b"whole")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["other", "out"]


@pytest.mark.filterwarnings("error")
def test_a_running_writer_is_left_alone(tmp_path):
    with atomic.new_file(tmp_path / "out", overwrite=True) as staged:
        staged.write_text("slow")
        atomic.write_bytes(tmp_path / "out", b"quick")
    assert (tmp_path / "out").read_text() == "slow"
