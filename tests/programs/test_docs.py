"""The manual's code runs, its links resolve, and its reference is complete."""

import doctest
import importlib
import inspect
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from reference import slow

ROOT = Path(__file__).parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
]
LONG_PAGES = ("guide.md", "jax.md", "pieces.md", "tables.md")


@pytest.fixture
def default_promotion():
    """The manual and the examples train with Optax, whose Adam fails under strict promotion."""
    with jax.numpy_dtype_promotion("standard"):
        yield


def blocks_of(text):
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)


def run(blocks):
    """Runs the blocks of one page in turn, in JAX's default precision."""
    jax.config.update("jax_enable_x64", False)
    exec("\n".join(blocks), {"__name__": "__main__"})


@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize(
    "page",
    [slow(page) if page.name in LONG_PAGES else page for page in PAGES],
    ids=lambda page: page.name,
)
def test_code_runs_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    run(blocks_of(text))
    links = re.findall(r"\]\((?!http)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []


LAST_RELEASE = "12c742d"


def git(*arguments):
    command = ["git", "-C", ROOT, *arguments]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
def test_the_code_of_the_last_release_runs(tmp_path, monkeypatch):
    if not (ROOT / ".git").exists() or git("rev-parse", "--is-shallow-repository") == "true\n":
        pytest.skip("The last release's manual is read from the git history, and there is none.")
    monkeypatch.chdir(tmp_path)
    files = git("ls-tree", "-r", "--name-only", LAST_RELEASE, "README.md", "docs").split()
    pages = {name: git("show", f"{LAST_RELEASE}:{name}") for name in files if name.endswith(".md")}
    assert len(blocks_of("".join(pages.values()))) > 20
    for text in pages.values():
        run(blocks_of(text))


def public():
    names = ["isojax", *(f"isojax.{path.stem}" for path in (ROOT / "isojax").glob("[a-z]*.py"))]
    # That module only gives pickles their names.
    names.remove("isojax.stored")
    modules = map(importlib.import_module, names)
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {
        name: value
        for name, value in found.items()
        if inspect.isroutine(value) or inspect.isclass(value)
    }


def test_the_manual_builds_strictly_and_documents_everything_public(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    anchors = re.findall(
        r'<h\d id="([\w.]+)"', (tmp_path / "reference/index.html").read_text("utf-8")
    )
    assert set(public()) - set(anchors) == set()


def test_every_public_function_has_an_example():
    functions = {name: value for name, value in public().items() if inspect.isroutine(value)}
    assert [name for name, value in functions.items() if ">>> " not in value.__doc__] == []


@pytest.mark.usefixtures("default_promotion")
@pytest.mark.parametrize(
    "name", [slow("curves"), slow("surface"), "layer", slow("calibration"), slow("dose_response")]
)
def test_examples_draw_their_plots(name, tmp_path, monkeypatch):
    jax.config.update("jax_enable_x64", False)
    monkeypatch.setattr(sys, "argv", [name, str(tmp_path / "plot.png")])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.usefixtures("default_promotion")
def test_the_example_learns_the_noise(capsys):
    jax.config.update("jax_enable_x64", False)
    runpy.run_path(str(ROOT / "examples/student_t.py"), run_name="__main__")
    scale, freedom = map(float, re.findall(r": ([\d.]+),", capsys.readouterr().out))
    assert 0.09 < scale < 0.12 and 2.5 < freedom < 4


@pytest.mark.slow
def test_the_example_runs_across_two_processes():
    command = [sys.executable, ROOT / "examples/distributed.py"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True)
    assert result.stdout.count("holds 4 of 8 fits, equal to its own") == 2


@pytest.mark.parametrize("name", ["isojax.Curve", "isojax.sklearn.IsotonicRegressor"])
def test_the_examples_of_methods_run(name):
    """pytest passes over them, as the class names another module than its methods do."""
    jax.config.update("jax_enable_x64", False)
    cls, runner = public()[name], doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(
        cls, module=False, globs={cls.__name__: cls, "jax": jax}
    ):
        runner.run(example)
    assert runner.failures == 0 < runner.tries
