import importlib
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from matplotlib.figure import Figure

from experiments import all as everything
from experiments import measures, robust
from experiments._support import configuration, data, runner


def smoke_config(name):
    return configuration.shipped(name, "smoke")


@pytest.mark.slow
def test_the_robust_command_shows_the_papers_result(tmp_path):
    flags = ["--config=configs/robust.py:smoke", "--config.seed=3", f"--output_dir={tmp_path}"]
    command = [sys.executable, "-m", "experiments.robust", *flags]
    output = subprocess.run(
        command, cwd=configuration.CONFIGS.parent, capture_output=True, check=True
    ).stdout
    results = json.loads((tmp_path / "results.json").read_text())
    error = {
        name: row[results["corruptions"].index(0.5)] for name, row in results["log10_error"].items()
    }
    assert error["log, κ=0.01"] < -3 < error["absolute"] < error["square"]
    assert error["log, κ=0.001"] < error["local, κ=0.001"]
    assert (
        results["format_version"],
        json.loads((tmp_path / "config.json").read_text())["seed"],
    ) == (1, 3)
    assert {path.name for path in tmp_path.glob("figure*")} == {
        f"figure{i}.{kind}" for i in (2, 4) for kind in ("png", "pdf")
    }
    assert output.count(b"Measured:") == 6
    assert results["cut_error"] < 1e-12
    assert len(results["panels"]) == 6
    each = np.array(results["by_replication"]["square"])
    np.testing.assert_allclose(each.mean(axis=1), results["log10_error"]["square"])
    band = robust.draw(results)["figure2"].axes[1].collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.ptp(band[band[:, 0] == 0, 1]), 2 * scipy.stats.sem(each[0]))


@pytest.mark.slow
def test_robust_takes_another_loss_corruption_and_signal(tmp_path):
    (tmp_path / "figure4.png").write_text("of an earlier run")
    config = smoke_config("robust")
    config.update(loss="tukey", scales=(0.1,), corruption="codes", signal="steps")
    config.update(corruptions=(0.25,), panel_corruptions=())
    results = runner.run(robust.EXPERIMENT, config, tmp_path)
    assert results["corruptions"] == [0.25, 0.5] and 9999 in results["example"]["y"]
    assert results["log10_error"]["tukey, κ=0.1"][0] < -3 < results["log10_error"]["square"][0]
    assert [path.parent.name for path in tmp_path.rglob("figure4.*")] == ["earlier-1"]
    assert "loss=tukey, corruption=codes, signal=steps" in robust.claims(results)[0][0]
    config.loss = "absolute"
    with pytest.raises(ValueError, match=r"config\.loss must be one of .*'welsch'"):
        runner.run(robust.EXPERIMENT, config, tmp_path)


CHECKS = {
    "adversarial": lambda r: (
        r["unproven"] == 0
        and r["log10_error"]["codes"]["tukey"][1] < r["log10_error"]["codes"]["squared"][1] - 2
    ),
    "denoising": lambda r: all(
        r[kind]["error"]["cauchy"] < r[kind]["error"]["absolute"] < r[kind]["error"]["squared"]
        and r[kind]["value"] - 1e-5 < r[kind]["lower_bound"] < r[kind]["local_value"]
        for kind in ("signal", "image")
    ),
    "discretization": lambda r: (
        abs(data.slope(r["num_levels"], r["log10_error"]["log, κ=0.1"]) + 2) < 0.3
    ),
    "dykstra": lambda r: np.allclose(
        np.array(r["log10_error"]["accelerated"])[:, -1:], r["log10_error"]["exact"]
    ),
    "nonseparable": lambda r: (
        r["runs"][1]["log10_error"][-1] < r["runs"][0]["log10_error"][-1] - 1
        and r["sdp_error"] < 1e-6
    ),
    "quadratic": lambda r: min(r["tight_share"]["full, chain"]) > 0.9,
    "adaptive": lambda r: (
        r["counted"][-1]["gap"] < r["grid"][-1]["error"]
        and 0 < r["counted"][-1]["evaluations"] < 10_000
    ),
}

# The main figure that each experiment prints, and the range in which it supports the claim.
PRINTED = {
    "adversarial": (r"cauchy: (-[\d.]+)", -1.6, -1.2),
    "denoising": (r"cauchy: ([\d.]+)", 0, 0.05),
    "discretization": (r"(-[\d.]+) over the last decade", -2.8, -1.7),
    "dykstra": (r"([\d.]+) decades", 0.3, 0.7),
    "nonseparable": (r"degree 2: (-[\d.]+)", -6, -4.7),
    "quadratic": (r"bound (-[\d.]+)", -0.38625, -0.38624),
    "adaptive": (r"adaptive: gap (\S+) at", 0, 1e-8),
}


@pytest.mark.slow
def test_a_smoke_run_of_all_supports_the_claims(tmp_path):
    command = [sys.executable, "-m", "experiments.all", "--smoke", f"--output_dir={tmp_path}"]
    subprocess.run(command, cwd=configuration.CONFIGS.parent, check=True)
    for name in CHECKS:
        check_claims(name, tmp_path / name)


def check_claims(name, folder):
    experiment, config = (
        importlib.import_module(f"experiments.{name}").EXPERIMENT,
        smoke_config(name),
    )
    results = json.loads((folder / "results.json").read_text())
    assert CHECKS[name](results)
    measured = [text for _, text in experiment.claims(results)]
    assert all(re.search(r"\d", text) for text in measured)
    assert not re.search(r"\b(nan|inf)\b", " ".join(measured))
    pattern, low, high = PRINTED[name]
    assert low < float(re.search(pattern, " ".join(measured))[1]) < high
    assert all(Path(folder, f"{figure}.pdf").exists() for figure in experiment.draw(results))
    assert runner.finished(config, folder) == results
    # Earlier releases stored the same results without the replications.
    old = json.loads(json.dumps(results).replace('"by_replication"', '"unknown"'))
    shaded = [
        sum(len(axes.collections) for figure in experiment.draw(r).values() for axes in figure.axes)
        for r in (results, old)
    ]
    assert (shaded[0] > shaded[1]) == ("replications" in config)


FIGURES = {
    "robust": ["figure2", "figure4"],
    "dykstra": ["figure3_left"],
    "nonseparable": ["figure5"],
}


@pytest.mark.slow
def test_all_resumes_and_draws_every_figure(tmp_path, monkeypatch):
    calls, panels = [], []

    def stand_in(module):
        name = module.EXPERIMENT.name

        def compute(config):
            calls.append(name)
            if calls.count(name) == 1 and name == "dykstra":
                raise KeyboardInterrupt
            return {"token": name}

        def draw(results):
            return {figure: Figure() for figure in FIGURES.get(results["token"], ())}

        monkeypatch.setattr(
            module, "EXPERIMENT", runner.Experiment(name, compute, draw, lambda _: [])
        )
        monkeypatch.setattr(
            module, "draw_panel", lambda _, results: panels.append(results["token"]), raising=False
        )

    for module in everything._MODULES[1:]:
        stand_in(module)
    with pytest.raises(KeyboardInterrupt):
        everything.run(tmp_path, smoke=True)
    everything.run(tmp_path, smoke=True)
    assert calls[:5] == ["robust", "discretization", "dykstra", "dykstra", "nonseparable"]
    assert sorted(path.name for path in tmp_path.glob("*.png")) == [
        f"figure{i}.png" for i in range(1, 6)
    ]
    assert panels == ["dykstra", "discretization", "nonseparable"]


@pytest.mark.slow
def test_an_interrupted_save_leaves_earlier_results_whole(tmp_path, monkeypatch):
    config = smoke_config("measures")
    assert runner.run(measures.EXPERIMENT, config, tmp_path)["dominates"]
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def interrupt(_, path, **__):
        path.write_text("half")
        raise KeyboardInterrupt

    monkeypatch.setattr(Figure, "savefig", interrupt)
    config.num_atoms = 7
    with pytest.raises(KeyboardInterrupt):
        runner.run(measures.EXPERIMENT, config, tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert runner.finished(config, tmp_path) is None


def test_a_bad_config_is_named(tmp_path):
    config = smoke_config("measures")
    config.num_atoms = 0
    with pytest.raises(ValueError, match=r"config\.num_atoms must be"):
        runner.run(measures.EXPERIMENT, config, tmp_path)


@pytest.mark.devices
def test_replications_need_not_divide_among_the_devices():
    np.testing.assert_array_equal(
        data.replicated(lambda row, shift: row + shift)(np.arange(3), 10), [10, 11, 12]
    )
