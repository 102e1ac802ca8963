"""The manual's commands run, and what it quotes and links to exists."""

import re
import shlex
import shutil
from pathlib import Path

import polars as pl
import pytest

import canonblup

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "workflows/README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_tutorial(cli, tmp_path):
    shutil.copytree(ROOT / "docs/tutorial", tmp_path, dirs_exist_ok=True)
    shown = "".join(path.read_text() for path in tmp_path.glob("*.csv"))
    for command in blocks("docs/tutorial.md", "sh"):
        done = cli(*shlex.split(command)[1:], cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        shown += done.stdout

    def rounded(text):
        return re.sub(r"\d+\.\d{3,}", lambda number: f"{float(number[0]):.2g}", text)

    for line in "".join(blocks("docs/tutorial.md", "text")).splitlines():
        assert rounded(line) in rounded(shown)
    values = pl.read_csv(tmp_path / "results/breeding_values.csv")
    assert {"index", "fleece_reliability"} <= set(values.columns)
    assert "Genetic evaluation" in (tmp_path / "results/report.html").read_text()


def test_python_example(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "docs/tutorial", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(blocks("docs/python-api.md", "python")[0], names)
    assert names["evaluation"].breeding_values.height == 2400


def test_every_public_name_is_documented():
    page = (ROOT / "docs/python-api.md").read_text()
    assert [name for name in canonblup.__all__ if f"`{name}" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
