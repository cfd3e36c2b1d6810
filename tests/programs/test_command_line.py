"""The experiments' flags and files, as a user meets them."""

import json
import os
import subprocess
import sys

import pytest

from experiments._support import configuration

ROOT = configuration.CONFIGS.parent


def python(directory, *arguments):
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, *arguments]
    return subprocess.run(
        command, cwd=directory, env=environment, capture_output=True, text=True, check=False
    )


@pytest.mark.slow
def test_help_lists_the_flags_and_the_fields(tmp_path):
    shown = python(tmp_path, "-m", "experiments.robust", "--help")
    assert shown.returncode == 0
    for line in ("--config=", "--output_dir=results/robust", "--config.scales=(0.01, 0.001)"):
        assert line in shown.stdout
    assert "--smoke" in python(tmp_path, "-m", "experiments.all", "--help").stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--config.nosie=1", "no field nosie. Did you mean noise?"),
        ("--config=configs/robsut.py", "no config file configs/robsut.py. Did you mean"),
        ("--config=configs/dykstra.py", "a config of experiments.dykstra"),
        ("--config.n=many", "--config.n=many"),
        ("--config.scales=('a',)", "config.scales must be a tuple of numbers"),
        ("--config.corruptions=(0.5, 1.5)", "config.corruptions must be a share"),
        ("--config.scales[7]=1", "scales[7]=1 does not exist"),
        ("--output_dri=x", "Did you mean output_dir?"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(flag, message, tmp_path):
    result = python(tmp_path, "-m", "experiments.robust", flag)
    assert result.returncode == 1
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"nosie": 1}', "unknown field nosie"),
        ('{"n": 2.5}', "n must be an integer"),
        ("{", "no config"),
    ],
)
def test_a_mistake_in_a_file_is_named(text, message, tmp_path):
    (tmp_path / "config.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        configuration.check("robust", configuration.load("robust", str(tmp_path / "config.json")))


@pytest.mark.slow
def test_a_saved_config_runs_again_and_another_keeps_the_results(tmp_path):
    def run(*flags):
        result = python(tmp_path, "-m", "experiments.measures", "--output_dir=out", *flags)
        assert result.returncode == 0, result.stderr
        return result.stdout, (tmp_path / "out/results.json").read_text()

    _, first = run("--config.num_atoms=7", "--config.upper_shape=(5.0, 2.0)")
    said, again = run("--config", "out/config.json")
    assert again == first
    assert "kept" not in said
    said, other = run("--config=out/config.json", "--config.num_atoms=9")
    assert len(json.loads(other)["x"]) == 9
    assert "earlier-1" in said
    assert (tmp_path / "out/earlier-1/results.json").read_text() == first
    assert (tmp_path / "out/earlier-1/figure1.png").exists()
