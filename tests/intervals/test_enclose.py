"""The rules of interval arithmetic, against the values and chords of the functions themselves."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy import special

import harsh_losses
from harsh_losses import BINARY, UNARY
from isojax._src.intervals.arithmetic import Interval
from isojax._src.intervals.interpreter import NoRule, enclose
from isojax._src.intervals.seams import total_jumps

RESIDUAL, SHIFTED = ("residual", 0), ("shifted", 2)


def enclosed(function, low, high):
    cells = Interval(jnp.asarray(low), jnp.asarray(high))
    return enclose(jax.tree_util.Partial(function), cells, ()).enclosure


@pytest.mark.slow
@pytest.mark.parametrize("name", [*UNARY, *BINARY])
def test_values_and_chords_lie_within_the_enclosure(name):
    tree = (name, 1, RESIDUAL) if name in UNARY else (name, 1, ("square", 0, RESIDUAL), SHIFTED)
    # An enclosure that is everything would pass too, so most of them must be finite.
    assert harsh_losses.check_enclosures(tree, "float32", 0) > 0.4


EXACT = {
    jnp.exp: mpmath.exp,
    jnp.expm1: mpmath.expm1,
    jnp.tanh: mpmath.tanh,
    jnp.sinh: mpmath.sinh,
    jnp.cosh: mpmath.cosh,
    jnp.arcsinh: mpmath.asinh,
    jnp.arctan: mpmath.atan,
    special.erf: mpmath.erf,
    special.erfc: mpmath.erfc,
    jax.nn.sigmoid: lambda u: 1 / (1 + mpmath.exp(-u)),
    jax.nn.softplus: lambda u: mpmath.log1p(mpmath.exp(u)),
    special.ndtr: mpmath.ncdf,
    lambda u: jnp.log2(jnp.abs(u)): lambda u: mpmath.log(abs(u), 2),
    special.log_ndtr: lambda u: mpmath.log(mpmath.ncdf(u)),
    lambda u: jnp.log1p(u * u): lambda u: mpmath.log1p(u * u),
    lambda u: (u * u) ** 0.25: lambda u: (u * u) ** 0.25,
}


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_stated_errors_cover_those_of_the_library(dtype):
    rng, tiny = np.random.default_rng(0), np.finfo(dtype).tiny
    x = (rng.choice([-1, 1], 300) * 10 ** rng.uniform(-3, 1.6, 300)).astype(dtype)
    for function, exact in EXACT.items():
        low, high = np.asarray(enclosed(function, x, x).value, float)
        with mpmath.workdps(40):
            for at, *ends in zip(x.tolist(), low, high, strict=True):
                value = exact(mpmath.mpf(at))
                assert ends[0] - 16 * float(tiny) <= value <= ends[1] + 16 * float(tiny), function


def test_the_range_of_slopes_closes_with_the_cell():
    def mixture(u):
        return -jnp.logaddexp(-u * u, special.log_ndtr(-u))

    x, width = np.array([-30.0, -1.0, 0.5, 30.0]), 1e-6
    _, slope, _ = enclosed(mixture, x, x + width)
    np.testing.assert_allclose(slope, [jax.vmap(jax.grad(mixture))(x)] * 2, rtol=1e-4, atol=1e-5)


def test_a_namesake_of_a_known_function_gets_no_rule_of_its_own():
    @jax.custom_jvp
    def logaddexp(a, b):
        return a - b

    logaddexp.defjvp(lambda primals, tangents: (logaddexp(*primals), tangents[0]))
    value, slope, _ = enclosed(lambda u: logaddexp(u, 3 * u), [1.0], [1.0])
    np.testing.assert_allclose([value, slope], np.full((2, 2, 1), -2))


@pytest.mark.parametrize(
    ("function", "name"),
    [(special.gammaln, "lgamma"), (lambda u: u.astype(int).astype(float), "conversion to int64")],
)
def test_an_operation_with_no_rule_is_named(function, name):
    with pytest.raises(NoRule, match=name):
        enclosed(function, [1.0], [2.0])


def test_seams_tell_branches_that_meet_from_those_that_do_not():
    def huber(x, y, step):
        return jnp.where(jnp.abs(x - y) <= 1, (x - y) ** 2 / 2, jnp.abs(x - y) - 0.5 + step)

    y, step = jnp.array([0.0, 1.0, 1e3, 0.3, 0.3]), jnp.array([0, 0, 0, 1e-9, -1.0])
    whole = Interval(jnp.array(-1e300), jnp.array(1e300))
    jumps = total_jumps(jax.tree_util.Partial(huber), whole, whole, (y, step), y == y)
    assert (jumps[:3] < 1e-12).all() and (jumps[3:] == np.inf).all()
