import jax
import numpy as np
import pytest

from isojax import losses
from reference import FORMULAS, make_loss


@pytest.mark.parametrize("name", FORMULAS)
def test_value_and_gradient_follow_the_formula(name):
    r, loss, formula = np.linspace(-3, 3, 200), make_loss(name, 0.3), FORMULAS[name]
    np.testing.assert_allclose(loss(r + 1, 1), formula(r, 0.3), rtol=1e-12)
    difference = (formula(r + 1e-6, 0.3) - formula(r - 1e-6, 0.3)) / 2e-6
    np.testing.assert_allclose(jax.vmap(jax.grad(loss))(r, 0 * r), difference, atol=1e-8)
    np.testing.assert_allclose(loss.slope(r), difference, atol=1e-8)


def test_cauchy_is_right_to_rounding_at_every_magnitude():
    r = np.logspace(-100, 150, 20_000)
    np.testing.assert_allclose(losses.cauchy(1.0)(r, 0), np.log1p(r * r) / 2, rtol=1e-15)
    np.testing.assert_allclose(
        losses.cauchy(1.0)(np.float32(1e30), np.float32(0)), np.log(1e30), rtol=1e-6
    )


def test_jit_can_tell_every_loss_apart():
    structures = [jax.tree.structure(make_loss(name, 0.5)) for name in FORMULAS]
    assert [structures.count(structure) for structure in structures] == [1] * 8


def test_integers_do_not_wrap():
    assert losses.absolute()(np.uint8(1), np.uint8(3)) == 2


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf, [1, 2], "auto"])
def test_bad_parameters_are_refused(bad):
    with pytest.raises(ValueError, match="scale must"):
        losses.cauchy(bad)
    with pytest.raises(ValueError, match="level must"):
        losses.quantile(bad)
