"""The command line and the output files that every experiment shares."""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import app, flags, logging
from matplotlib.figure import Figure
from ml_collections import ConfigDict, config_flags

FORMAT_VERSION = 1
Results = dict[str, Any]

# A wheel holds the configs inside this package, and a checkout holds them beside it.
_HERE = Path(__file__).resolve().parent
CONFIGS = _HERE / "configs" if (_HERE / "configs").is_dir() else _HERE.parent / "configs"
_MAY_BE_ZERO = ("seed", "noise", "corruption", "degree", "smoothness")


class Experiment(NamedTuple):
    """Computes numbers, draws them by figure name, and pairs each claim with what was measured."""

    name: str
    compute: Callable[[ConfigDict], Results]
    draw: Callable[[Results], dict[str, Figure]]
    claims: Callable[[Results], list[tuple[str, str]]]


def _as_json(value: Any) -> str:
    return json.dumps(value, indent=1, default=lambda array: np.asarray(array).tolist()) + "\n"


def _check(config: ConfigDict) -> None:
    for name, value in config.items():
        values, may_be_zero = np.ravel(value), any(word in name for word in _MAY_BE_ZERO)
        is_numeric = values.size and values.dtype.kind in "iuf" and np.isfinite(values).all()
        if not is_numeric or (values < 0 if may_be_zero else values <= 0).any():
            demand = "non-negative" if may_be_zero else "positive"
            raise ValueError(f"config.{name} must be finite and {demand}, not {value!r}.")


def save(directory: Path, figures: dict[str, Figure], documents: dict[str, Any]) -> None:
    """Writes every file aside before it replaces any, so an interruption leaves whole files."""
    with tempfile.TemporaryDirectory(dir=directory, prefix=".unfinished") as staging:
        names = [f"{name}.{suffix}" for name in figures for suffix in ("png", "pdf")]
        for name in names:
            figures[Path(name).stem].savefig(Path(staging, name), dpi=130)
        for name, document in documents.items():
            Path(staging, name).write_text(_as_json(document), encoding="utf-8")
        for name in [*names, *documents]:
            os.replace(Path(staging, name), directory / name)


def run(experiment: Experiment, config: ConfigDict, directory: Path) -> Results:
    """Computes in float64, and writes the figures, `config.json` and, last, `results.json`."""
    _check(config)
    directory.mkdir(parents=True, exist_ok=True)
    # Find out now, not after the work, if the directory cannot be written.
    tempfile.TemporaryFile(dir=directory).close()
    with jax.enable_x64(True):
        numbers = experiment.compute(config)
    header = {
        "format_version": FORMAT_VERSION,
        "experiment": experiment.name,
        "config": config.to_dict(),
    }
    results = json.loads(_as_json(header | numbers))
    save(
        directory,
        experiment.draw(results),
        {"config.json": results["config"], "results.json": results},
    )
    return results


def finished(config: ConfigDict, directory: Path) -> Results | None:
    """The results of a whole earlier run with this config, if there are any."""
    try:
        results = json.loads((directory / "results.json").read_text(encoding="utf-8"))
        stamp = results["format_version"], results["config"]
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return results if stamp == (FORMAT_VERSION, json.loads(_as_json(config.to_dict()))) else None


def report(experiment: Experiment, results: Results) -> None:
    for claim, measured in experiment.claims(results):
        print(f"Claim:    {claim}\nMeasured: {measured}\n")


def launch(work: Callable[[Path], None], default_directory: str) -> None:
    """Parses the flags and calls `work` with the output directory."""
    output = flags.DEFINE_string("output_dir", default_directory, "Where to write the results.")

    def main(argv: list[str]) -> None:
        if not flags.FLAGS["verbosity"].present:
            logging.set_verbosity(logging.WARNING)
        if argv[1:]:
            raise app.UsageError(f"Unexpected arguments: {' '.join(argv[1:])}")
        directory = Path(output.value).expanduser()
        try:
            work(directory)
        except (ValueError, OSError) as error:
            sys.exit(f"Error: {error}")
        except KeyboardInterrupt:
            sys.exit("Interrupted. Earlier results are whole.")
        print(f"The figures are in {directory.resolve()}")

    app.run(main)


def main(experiment: Experiment) -> None:
    default = str(CONFIGS / f"{experiment.name}.py")
    # The documented path also names the shipped config where there is no checkout.
    relative = f"configs/{experiment.name}.py"
    if not Path(relative).exists():
        prefixes = (f"--config={relative}", relative)
        sys.argv = [a.replace(relative, default) if a.startswith(prefixes) else a for a in sys.argv]
    config = config_flags.DEFINE_config_file(
        "config", default, "A config file; add :smoke for a quick run."
    )
    launch(
        lambda directory: report(experiment, run(experiment, config.value, directory)),
        f"results/{experiment.name}",
    )
