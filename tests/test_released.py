"""What a release offered goes on working. Each folder in `released/` was written by its commit."""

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
INTERFACES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(RELEASED.glob("*/interface.json"))
}
PICKLES = {"55b4a6f": "format1.pickle", "b6e7950": "format2.pickle"}


def offered(kind):
    return [(release, name) for release, found in INTERFACES.items() for name in found[kind]]


def opened(release):
    return pickle.loads((RELEASED / release / PICKLES[release]).read_bytes())


@pytest.mark.parametrize(("release", "name"), offered("names"))
def test_a_released_name_takes_its_arguments_and_needs_no_more(release, name):
    found, released = pkgutil.resolve_name(name), INTERFACES[release]["names"][name]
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


@pytest.mark.parametrize(("release", "name"), offered("configs"))
def test_released_config_fields_remain(release, name):
    assert set(INTERFACES[release]["configs"][name]) <= set(configuration.shipped(name))


@pytest.fixture(params=PICKLES)
def stored(request):
    return opened(request.param)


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


def test_released_curves_losses_and_orders_give_the_same_values():
    stored = opened("b6e7950")
    for function, queries, expected in stored["functions"].values():
        assert_allclose(function(queries), expected, rtol=1e-14)
    for loss, expected in stored["every loss"].values():
        assert_allclose(loss(0.9, 0.2), expected, rtol=1e-14)
    for name, expected in stored["outliers"].items():
        assert_array_equal(stored["fitted"][name][0].outliers_, expected)
    assert stored["tree"] == isojax.orders.from_edges(5, [(1, 0), (2, 0), (3, 1), (4, 1)])


def test_released_results_open_and_draw():
    folder = RELEASED / "55b4a6f"
    config = configuration.load("robust", str(folder / "results.json"))
    results = runner.finished(config, folder)
    assert results == json.loads((folder / "results.json").read_text())
    assert set(robust.draw(results)) == {"figure2", "figure4"}
    assert len(robust.claims(results)) == 5
