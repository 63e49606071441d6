import io

import torch

from corf_fast import progress


def test_quick_work_is_silent(capsys):
    assert list(progress.progress("abc", "spelling")) == ["a", "b", "c"]
    assert capsys.readouterr().err == ""


def test_a_log_gets_whole_plain_lines(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_S", 0)
    assert len(list(progress.progress_in_batches(torch.arange(3000), 1000, "reading"))) == 3
    assert capsys.readouterr().err == "reading: 1,000 of 3,000\n"


def test_a_terminal_gets_a_bar(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr(progress, "_DELAY_S", 0)
    list(progress.progress(range(3), "counting"))
    assert terminal.getvalue().startswith("\rcounting:   0%")
