"""Runs an experiment, and writes its files."""

import filecmp
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from ml_collections import ConfigDict

from experiments._support import command_line, configuration

FORMAT_VERSION = 1
Results = dict[str, Any]


class Experiment(NamedTuple):
    """Computes numbers, draws them by figure name, and pairs each claim with what was measured.

    A config may leave out the `optional_figures`. An earlier run's are then put away.
    """

    name: str
    compute: Callable[[ConfigDict], Results]
    draw: Callable[[Results], dict[str, Figure]]
    claims: Callable[[Results], list[tuple[str, str]]]
    optional_figures: tuple[str, ...] = ()


def _as_json(value: Any) -> str:
    return json.dumps(value, indent=1, default=lambda array: np.asarray(array).tolist()) + "\n"


def _keep_earlier(directory: Path, staging: Path, names: list[str]) -> None:
    """Copies to a subfolder the files that a run with another config is about to replace."""
    earlier = [directory / name for name in names if (directory / name).exists()]
    configs = directory / "config.json", staging / "config.json"
    if not earlier or (all(map(Path.exists, configs)) and filecmp.cmp(*configs, shallow=False)):
        return
    (staging / "earlier").mkdir()
    for path in earlier:
        shutil.copy2(path, staging / "earlier")
    folders = (directory / f"earlier-{number}" for number in itertools.count(1))
    folder = (staging / "earlier").rename(next(path for path in folders if not path.exists()))
    print(f"The results of another config were here. They are kept in {folder.resolve()}")


def save(
    directory: Path,
    figures: dict[str, Figure],
    documents: dict[str, Any],
    rendered: Iterable[Path] = (),
    outdated: Iterable[str] = (),
) -> None:
    """Writes every file aside before it replaces any, so an interruption leaves whole files.

    A figure's file that is among the `rendered` ones is copied, which saves rendering it again.
    The files of the `outdated` figures are removed.
    """
    sources = {path.name: path for path in rendered}
    with tempfile.TemporaryDirectory(dir=directory, prefix=".unfinished") as staging:
        names = [f"{name}.{suffix}" for name in figures for suffix in ("png", "pdf")]
        for name in names:
            if name in sources:
                shutil.copy(sources[name], staging)
            else:
                figures[Path(name).stem].savefig(Path(staging, name), dpi=130)
        for name, document in documents.items():
            Path(staging, name).write_text(_as_json(document), encoding="utf-8")
        stale = [f"{name}.{suffix}" for name in outdated for suffix in ("png", "pdf")]
        _keep_earlier(directory, Path(staging), [*names, *stale, *documents])
        for name in stale:
            (directory / name).unlink(missing_ok=True)
        for name in [*names, *documents]:
            os.replace(Path(staging, name), directory / name)


def prepare(directory: Path) -> None:
    """Finds out now, not after the work, if the directory cannot be written."""
    directory.mkdir(parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=directory).close()


def compute(experiment: Experiment, config: ConfigDict) -> Results:
    """The contents of `results.json`, computed on the CPU in float64."""
    with jax.enable_x64(True), jax.default_device("cpu"):
        numbers = experiment.compute(config)
    header = {
        "format_version": FORMAT_VERSION,
        "experiment": experiment.name,
        "config": config.to_dict(),
    }
    return json.loads(_as_json(header | numbers))


def write(experiment: Experiment, results: Results, directory: Path) -> None:
    """Writes the figures, `config.json` and, last, `results.json`."""
    documents = {"config.json": results["config"], "results.json": results}
    figures = experiment.draw(results)
    save(directory, figures, documents, outdated=set(experiment.optional_figures) - set(figures))


def run(experiment: Experiment, config: ConfigDict, directory: Path) -> Results:
    configuration.check(experiment.name, config)
    prepare(directory)
    results = compute(experiment, config)
    write(experiment, results, directory)
    return results


def finished(config: ConfigDict, directory: Path) -> Results | None:
    """The results of a whole earlier run with this config, if there are any."""
    try:
        results = json.loads((directory / "results.json").read_text(encoding="utf-8"))
        # A field that was added since has a default that keeps the old behaviour.
        stored = configuration.shipped(results["experiment"]).to_dict() | results["config"]
        stamp = results["format_version"], json.loads(_as_json(stored))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return results if stamp == (FORMAT_VERSION, json.loads(_as_json(config.to_dict()))) else None


def report(experiment: Experiment, results: Results) -> None:
    for claim, measured in experiment.claims(results):
        print(f"Claim:    {claim}\nMeasured: {measured}\n")


def main(experiment: Experiment) -> None:
    config = command_line.define_config(experiment.name)
    command_line.launch(
        lambda directory: report(experiment, run(experiment, config.value, directory)),
        f"results/{experiment.name}",
        config,
    )
