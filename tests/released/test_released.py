"""A program written against a release keeps working. Never rewrite a release's folder."""

from pathlib import Path

import pytest

from tests.test_docs import PAGES, examples

MANUALS = sorted(Path(__file__).parent.glob("*/*.txt"))


@pytest.mark.parametrize("path", MANUALS, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_the_manuals_examples_run(path, tmp_path, monkeypatch):
    blocks = path.read_text().split("# %%\n")
    assert blocks
    later = [other.read_text().split("# %%\n") for other in MANUALS if other < path]
    if any(set(blocks) <= set(same) for same in (*map(examples, PAGES), *later)):
        return  # the same examples are run for today's manual, or for another release's
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for number, code in enumerate(blocks, start=1):
        exec(compile(code, f"{path.name}, example {number}", "exec"), names)
    assert "pz" in names
