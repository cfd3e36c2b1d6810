"""The manual's code runs, its links resolve, and its reference is complete."""

import importlib
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

import isojax
from reference import slow

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_resolve(page):
    jax.config.update("jax_enable_x64", False)
    text = page.read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_reference_names_everything_public():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    modules = [
        importlib.import_module(f"isojax.{path.stem}")
        for path in (ROOT / "isojax").glob("[a-z]*.py")
    ]
    names = {name for module in (isojax, *modules) for name in module.__all__}
    code = " ".join(re.findall(r"```text.*?```|`[^`\n]+`", text, re.DOTALL))
    assert names - set(re.findall(r"\w+", code)) == set()


@pytest.mark.parametrize("name", [slow("curves"), slow("surface"), "layer"])
def test_examples_draw_their_plots(name, tmp_path, monkeypatch):
    jax.config.update("jax_enable_x64", False)
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "plot.png")])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_the_example_runs_across_two_processes():
    command = [sys.executable, ROOT / "examples/distributed.py"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True)
    assert result.stdout.count("holds 4 of 8 fits, equal to its own") == 2
