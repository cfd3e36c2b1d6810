"""What a release offered goes on working. Each folder in `released/` was written by its commit."""

import functools
import inspect
import json
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import isojax
from experiments import robust
from experiments._support import configuration, runner
from isojax.sklearn import IsotonicDisplay

RELEASED = Path(__file__).parent / "released"
INTERFACES = {
    path.parent.name: json.loads(path.read_text())
    for path in sorted(RELEASED.glob("*/interface.json"))
}
PICKLES = {
    "55b4a6f": "format1.pickle",
    "b6e7950": "format2.pickle",
    "06018f9": "format3.pickle",
    "12c742d": "format4.pickle",
}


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
    if name == "isojax.minimize":
        # The changelog gives the upgrade step for this default.
        released = [old.replace("= 'frank_wolfe'", "= 'auto'") for old in released]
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


def columns_of(features):
    return np.arange(features) if isinstance(features, int) else features


def test_released_estimators_predict_the_same(stored):
    for model, features, expected in stored["fitted"].values():
        queries = stored["queries"][:, columns_of(features)]
        assert_array_equal(model.predict(queries), expected)
        assert_array_equal(pickle.loads(pickle.dumps(model)).predict(queries), expected)
    assert stored["unfitted"].get_params()["scale"] == 2


@pytest.mark.slow
def test_released_estimators_refit(stored):
    for model, features, expected in stored["fitted"].values():
        X, queries = (stored[name][:, columns_of(features)] for name in ("X", "queries"))
        value, refitted = model.value_, model.fit(X, stored["y"]).predict(queries)
        assert_array_equal(clone(model).fit(X, stored["y"]).predict(queries), refitted)
        assert np.all(model.converged_)
        # The changelog names the two ways in which these fits may differ from the old ones.
        has_new_noise = model.scale_ is not None and (model.noise == "local" or X.shape[1] > 1)
        if not has_new_noise and not model.set_aside_.any():
            assert_allclose(model.value_, value, rtol=1e-6)
        # Between the rows, "linear" in several features follows an index that has changed.
        has_new_index = (
            model.interpolation == "linear"
            and X.shape[1] - [*np.ravel(model.increasing)].count(None) > 1
        )
        if model.loss in ("squared", "expectile") and not has_new_index:
            assert_allclose(refitted, expected, atol=1e-7)


def test_format_three_keeps_its_outliers_its_pictures_and_its_penalties():
    stored = opened("06018f9")
    for name, (model, features, _) in stored["fitted"].items():
        assert_array_equal(model.outliers_, stored["outliers"][name])
        if name in ("default", "tukey", "local", "groups"):
            data = stored["X"][:, features], stored["y"], Figure().gca()
            lines = IsotonicDisplay.from_estimator(model, *data).ax_.lines
            (marked,) = (line.get_ydata() for line in lines if line.get_label() == "outliers")
            assert_array_equal(marked, stored["y"][model.outliers_])
    surface = stored["fitted"]["two features"][0]
    assert surface.interpolation == "midpoint"
    with pytest.raises(ValueError, match="Call fit again"):
        surface.set_params(interpolation="linear").predict([[0, 0]])
    absolute, hinge, quadratic, custom = stored["penalties"]
    assert absolute.weight.tolist() == [1, 2] and hinge == isojax.penalties.hinge(1.0)
    fits = (
        isojax.isotonic_regression([0.0, 3], penalty=penalty, num_levels=4).x.tolist()
        for penalty in (quadratic, custom)
    )
    assert [*fits] == [[1, 2], [1, 2]]


def test_released_losses_and_solutions_open(stored):
    """A pickled grid search holds the losses that it tried."""
    assert stored["losses"] == [isojax.losses.huber(0.1), isojax.losses.absolute()]
    assert isinstance(stored["solution"], isojax.Solution)
    assert stored["solution"].x.tolist() == [1.5, 1.5]


@pytest.mark.parametrize("release", ["b6e7950", "06018f9", "12c742d"])
def test_released_curves_losses_and_orders_give_the_same_values(release):
    stored = opened(release)
    for function, queries, expected in stored["functions"].values():
        assert_allclose(function(queries), expected, rtol=1e-14)
    for loss, expected in stored["every loss"].values():
        assert_allclose(loss(0.9, 0.2), expected, rtol=1e-14)
    for name, expected in stored["outliers"].items():
        assert_array_equal(stored["fitted"][name][0].outliers_, expected)
    assert stored["tree"] == isojax.orders.from_edges(5, [(1, 0), (2, 0), (3, 1), (4, 1)])


@pytest.mark.parametrize("release", PICKLES)
def test_what_is_stored_again_names_only_public_modules(release):
    assert b"isojax._" not in pickle.dumps(opened(release))


def test_public_results_and_functions_name_only_public_modules():
    order = isojax.orders.chain(2)
    results = [
        isojax.solvers.start_certificate(isojax.oracles.discretize(jnp.sum, order)),
        isojax.solvers.guarantee(2, 0.1, 1.0),
        isojax.submodular.greedy(jnp.sum, [[0.5], [1.0]]),
        isojax.measures.dirac(0.5),
        isojax.cone.dykstra([[1.0], [0.0]], num_steps=1),
        isojax.losses.custom(functools.partial(np.hypot)),
        isojax.losses.tukey,
        isojax.project,
    ]
    stored = pickle.dumps(results)
    assert b"isojax._" not in stored
    assert [*map(type, pickle.loads(stored))] == [*map(type, results)]


def test_an_old_pickle_opens_before_isojax_is_imported():
    code = "import pickle, sys; print(type(pickle.loads(sys.stdin.buffer.read())).__name__)"
    # This is `losses.absolute()`, as the first protocol writes it, which needs no other module.
    stored = b"cisojax._src.losses.convex\nAbsolute\n)R."
    result = subprocess.run(
        [sys.executable, "-c", code], input=stored, capture_output=True, check=True
    )
    assert result.stdout.split() == [b"Absolute"]


def test_released_results_open_and_draw():
    folder = RELEASED / "55b4a6f"
    config = configuration.load("robust", str(folder / "results.json"))
    results = runner.finished(config, folder)
    assert results == json.loads((folder / "results.json").read_text())
    assert set(robust.draw(results)) == {"figure2", "figure4"}
    assert len(robust.claims(results)) == 5
