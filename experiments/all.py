"""Every experiment, and Figures 1 to 5. A second run skips the experiments that are finished."""

from pathlib import Path

import jax
from absl import flags
from matplotlib.figure import Figure

from experiments import (
    adaptive,
    adversarial,
    discretization,
    dykstra,
    measures,
    nonseparable,
    quadratic,
    robust,
)
from experiments._support import configuration, plotting, runner

_MODULES = (
    measures,
    robust,
    discretization,
    dykstra,
    nonseparable,
    quadratic,
    adaptive,
    adversarial,
)


def run(directory: Path, smoke: bool) -> None:
    results = {}
    figures: dict[str, Figure] = {}
    for module in _MODULES:
        experiment = module.EXPERIMENT
        config = configuration.shipped(experiment.name, "smoke" if smoke else None)
        earlier = runner.finished(config, directory / experiment.name)
        print(f"== {experiment.name}{' (finished earlier)' if earlier else ''}", flush=True)
        results[module] = earlier or runner.run(experiment, config, directory / experiment.name)
        runner.report(experiment, results[module])
        figures |= experiment.draw(results[module])
        # Each compiled function holds memory maps, of which a process has a limited number.
        jax.clear_caches()
    figures = {name: figure for name, figure in figures.items() if not name.startswith("figure3")}
    figures["figure3"], panels = plotting.panels(3)
    for axes, module in zip(panels, (dykstra, discretization, nonseparable), strict=True):
        module.draw_panel(axes, results[module])
    configs = {result["experiment"]: result["config"] for result in results.values()}
    runner.save(directory, figures, {"config.json": configs})


if __name__ == "__main__":
    _SMOKE = flags.DEFINE_bool("smoke", False, "Use each experiment's quick config.")

    def _main(directory: Path) -> None:
        # A smoke run is nearly all compilation.
        jax.config.update("jax_disable_most_optimizations", _SMOKE.value)
        run(directory, _SMOKE.value)

    runner.launch(_main, "results/all", _SMOKE)
