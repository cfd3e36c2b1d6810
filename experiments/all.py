"""Every experiment, and Figures 1 to 5. A second run skips the experiments that are finished."""

import os
from collections.abc import Iterator
from pathlib import Path

import jax
import joblib
from absl import flags
from ml_collections import ConfigDict

from experiments import (
    adaptive,
    adversarial,
    denoising,
    discretization,
    dykstra,
    measures,
    nonseparable,
    quadratic,
    robust,
)
from experiments._support import command_line, configuration, plotting, runner
from experiments._support.runner import Results

_MODULES = (
    measures,
    robust,
    discretization,
    dykstra,
    nonseparable,
    quadratic,
    adaptive,
    adversarial,
    denoising,
)
# Workers take these first, so that none is still busy long after the others.
_SLOWEST = nonseparable, adaptive, adversarial


def _compute(experiment: runner.Experiment, config: ConfigDict) -> Results:
    print(f"Running {experiment.name} ...", flush=True)
    results = runner.compute(experiment, config)
    # Each compiled function holds memory maps, of which a process has a limited number.
    jax.clear_caches()
    return results


def _results(directory: Path, smoke: bool, num_workers: int | None) -> Iterator[Results]:
    """Reads the experiments that are finished, then runs and writes the others."""
    modules = (*_SLOWEST, *_MODULES) if num_workers else _MODULES
    experiments = {module.EXPERIMENT.name: module.EXPERIMENT for module in modules}
    jobs = []
    for name, experiment in experiments.items():
        config = configuration.shipped(name, "smoke" if smoke else None)
        if earlier := runner.finished(config, directory / name):
            print(f"== {name} (finished earlier)")
            runner.report(experiment, earlier)
            yield earlier
        else:
            runner.prepare(directory / name)
            jobs.append(joblib.delayed(_compute)(experiment, config))
    pool = joblib.Parallel(num_workers or 1, return_as="generator_unordered", batch_size=1)
    for results in pool(jobs):
        name = results["experiment"]
        runner.write(experiments[name], results, directory / name)
        print(f"== {name}")
        runner.report(experiments[name], results)
        yield results


def run(directory: Path, smoke: bool, num_workers: int | None = None) -> None:
    """Computes in this process, or else in workers."""
    results = {each["experiment"]: each for each in _results(directory, smoke, num_workers)}
    figures = {
        name: figure
        for module in _MODULES
        for name, figure in module.EXPERIMENT.draw(results[module.EXPERIMENT.name]).items()
        if not name.startswith("figure3")
    }
    figures["figure3"], panels = plotting.panels(3)
    for axes, module in zip(panels, (dykstra, discretization, nonseparable), strict=True):
        module.draw_panel(axes, results[module.EXPERIMENT.name])
    names = [module.EXPERIMENT.name for module in _MODULES]
    configs = {name: results[name]["config"] for name in names}
    rendered = [path for name in names for path in (directory / name).iterdir()]
    runner.save(directory, figures, {"config.json": configs}, rendered)


if __name__ == "__main__":
    _SMOKE = flags.DEFINE_bool("smoke", False, "Use each experiment's quick config.")
    _WORKERS = flags.DEFINE_integer(
        "workers",
        min(os.cpu_count() or 1, 4),
        "How many experiments a smoke run computes at once, with about 1 GB each.",
        lower_bound=1,
    )

    def _main(directory: Path) -> None:
        if _SMOKE.value:
            # A smoke run is nearly all compilation, and several workers' bars would collide.
            os.environ.update(JAX_DISABLE_MOST_OPTIMIZATIONS="1", TQDM_DISABLE="1")
        run(directory, _SMOKE.value, _WORKERS.value if _SMOKE.value else None)

    command_line.launch(_main, "results/all", _SMOKE, _WORKERS)
