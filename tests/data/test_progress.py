"""Progress in a log file, a terminal and a notebook."""

import nbclient
import nbformat
import pytest

from popzoo.data import progress

SHOW, HIDE, ERASE = "\x1b[?25h", "\x1b[?25l", "\x1b[2K"


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    monkeypatch.delenv("FORCE_COLOR", raising=False)


def test_short_work_shows_nothing(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 3600)
    assert list(progress.track("abc", "Counting")) == ["a", "b", "c"]
    assert capsys.readouterr() == ("", "")


def test_a_log_gets_plain_lines_and_only_of_the_outer_work(impatient, capsys):
    with progress.task("Counting", 2000) as report:
        report(1000)
        list(progress.track("abc", "Inner"))
        report(1001)
    with progress.showing(False):
        list(progress.track("abc", "Unwanted"))
    out, err = capsys.readouterr()
    (line,) = err.splitlines()
    assert line.startswith("Counting")
    assert not out
    assert "\x1b" not in err


def test_an_interrupt_leaves_a_terminal_as_it_was(impatient, capsys, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    with pytest.raises(KeyboardInterrupt), progress.task("Counting", 2000) as report:
        report(1000)
        print("a result")
        out, during = capsys.readouterr()
        raise KeyboardInterrupt
    after = capsys.readouterr().err
    assert out == "a result\n"
    assert during.rindex(SHOW) > during.rindex(HIDE)
    assert "Counting: 1,000 of 2,000" in during + after
    assert after.endswith(ERASE)


@pytest.mark.slow
def test_a_notebook_shows_a_bar_and_then_clears_it():
    code = """
from popzoo.data import progress
progress._PATIENCE_SECONDS = 0
(running := progress.task("Counting", 2)).__enter__()(1)
"""
    for ending, is_shown in (("", True), ("running.__exit__(None, None, None);", False)):
        book = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code + ending)])
        (output,) = nbclient.NotebookClient(book).execute().cells[0].outputs
        assert ("Counting" in output.data.get("text/html", "")) == is_shown
