"""What every command shares: quick help, one-line errors, and no half-written output."""

import os
import signal
import subprocess
import sys

import pytest

from corf_fast.formats.folder import writer


def test_help_imports_no_torch_and_prints_in_any_code_page():
    script = """
import sys
from corf_fast.cli import main
for arguments in [[], *([name] for name in main.list_commands(None)), ["plot", "beams"]]:
    try:
        main([*arguments, "--help"])
    except SystemExit as exit:
        assert not exit.code, arguments
    assert not {"torch", "matplotlib"} & sys.modules.keys(), arguments
"""
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert b"synthesize" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("inspect absent", "absent: no such scene"),
        ("inspect .", "not a scene folder"),
        ("inspect lab/tx_pos.csv", "tx_pos.csv is not a corf-fast scene"),
        ("inspect lab --out room.doc", "must end in .png"),
        ("export lab --out lab", "already exists"),
        ("export lab --out copy.npz", "copy.npz must end in .corf"),
        ("export lab", "Missing option '--out'"),
        ("synthesise lab", "No such command"),
        ("synthesize lab --at absent.csv --out out.npz", "absent.csv: no such file"),
        ("synthesize lab --at lab/tx_pos.csv --out absent/out.npz", "the folder absent does not exist"),
        ("evaluate lab --adapt best", "--adapt must be one of"),
        ("evaluate lab --references 99", "asked for 99 references"),
        ("evaluate lab --model lab/tx_pos.csv", "tx_pos.csv is not a corf-fast checkpoint"),
        ("evaluate lab --field f --adapt none", "--adapt cannot go with it"),
        ("plot spectrum lab --number 25 --out a.png", "no number 25"),
        ("convert s.csv --out new --receiver 1,2", "not 3 numbers"),
        ("convert s.csv --out new --receiver 1,2,3", "exactly one of --quaternion"),
        ("convert s.csv --out new --look-at 1,2,3", "--receiver"),
        ("convert s.csv --out new --receiver 0,0,0 --look-at 1,2,3 --frequency 2.4GHz", "give --spacing"),
        ("convert s.csv --out new --receiver 0,0,0 --look-at 1,2,3 --array 16", "like 4x4"),
    ],
)
def test_errors_are_one_line(run_cli, lab_folder, arguments, message):
    assert message in run_cli(*arguments.split(), fails=True)
    assert os.listdir() == ["lab"]


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_leaves_no_output(run_cli, lab_folder, monkeypatch, name):
    if not hasattr(signal, name) or signal.getsignal(number := signal.Signals[name]) == signal.SIG_IGN:
        pytest.skip(f"this process does not receive {name}")
    monkeypatch.setattr(writer, "write_picture", lambda *_: signal.raise_signal(number))
    assert run_cli("export", "lab", "--out", "copy", fails=True) == "error: interrupted"
    assert os.listdir() == ["lab"]


@pytest.mark.parametrize(
    "command", ["export lab --out full", "synthesize lab --at lab/tx_pos.csv --adapt none --out full.npz"]
)
def test_a_write_that_runs_out_of_room_leaves_no_output(run_cli, lab_folder, command, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr("sys.dont_write_bytecode", True)  # The limit would cut cached bytecode short too.
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500, limits[1]))
    try:
        error = run_cli(*command.split(), fails=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert error == f"error: {command.split()[-1]}: File too large"
    assert os.listdir() == ["lab"]
