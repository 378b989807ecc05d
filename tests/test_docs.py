"""The manual's examples run, and what it points to exists."""

import pkgutil
import re
from pathlib import Path

import pytest

import hcopt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "api.md").read_text(), re.DOTALL)
    exec(example, {})
    assert (tmp_path / "plan.json").exists()


def test_every_public_name_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in hcopt.__all__ if f"`{name}" not in manual] == []


def test_the_functions_that_stand_for_the_papers_equations_exist():
    names = re.findall(r"`((?:screening|states|flow|trees)\.[\w.]+)`", (ROOT / "docs" / "model.md").read_text())
    assert len(names) > 15
    assert all(callable(pkgutil.resolve_name(f"hcopt.{name}")) for name in names)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
