"""What a release offered goes on working. The files in `released/` were written by 55b4a6f."""

import inspect
import json
import pickle
import pkgutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import isojax
from experiments import robust
from experiments._support import configuration, runner

RELEASED = Path(__file__).parent / "released"
INTERFACE = json.loads((RELEASED / "interface.json").read_text())


@pytest.mark.parametrize("name", INTERFACE["names"])
def test_a_released_name_takes_its_arguments_and_needs_no_more(name):
    found, released = pkgutil.resolve_name(name), INTERFACE["names"][name]
    if released is None:
        return
    now = [
        f"{p.name} {p.kind.name.lower()}" + ("" if p.default is p.empty else f" = {p.default!r}")
        for p in inspect.signature(found).parameters.values()
    ]
    for index, old in enumerate(released):
        # A required argument may gain a default.
        candidates = now if "keyword_only" in old else now[index : index + 1]
        assert any(old in (new, new.partition(" = ")[0]) for new in candidates)
    assert {new for new in now if " = " not in new} <= set(released)


@pytest.mark.parametrize("name", INTERFACE["configs"])
def test_released_config_fields_remain(name):
    assert set(INTERFACE["configs"][name]) <= set(configuration.shipped(name))


@pytest.fixture
def stored():
    return pickle.loads((RELEASED / "format1.pickle").read_bytes())


def test_released_estimators_predict_the_same_and_refit(stored):
    for model, features, expected in stored["fitted"].values():
        X, queries = stored["X"][:, :features], stored["queries"][:, :features]
        assert_array_equal(model.predict(queries), expected)
        assert_array_equal(pickle.loads(pickle.dumps(model)).predict(queries), expected)
        assert_allclose(model.value_, clone(model).fit(X, stored["y"]).value_, rtol=1e-6)
        assert_allclose(model.fit(X, stored["y"]).predict(queries), expected, atol=1e-7)
    assert stored["unfitted"].get_params()["scale"] == 2


def test_released_losses_and_solutions_open(stored):
    """A pickled grid search holds the losses that it tried."""
    assert stored["losses"] == [isojax.losses.huber(0.1), isojax.losses.absolute()]
    assert isinstance(stored["solution"], isojax.Solution)
    assert stored["solution"].x.tolist() == [1.5, 1.5]


def test_released_results_open_and_draw():
    config = configuration.load("robust", str(RELEASED / "results.json"))
    results = runner.finished(config, RELEASED)
    assert results == json.loads((RELEASED / "results.json").read_text())
    assert set(robust.draw(results)) == {"figure2", "figure4"}
    assert len(robust.claims(results)) == 5
