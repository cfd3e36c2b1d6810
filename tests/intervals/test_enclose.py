"""The rules of interval arithmetic, against the values and chords of the functions themselves."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax.scipy import special

import harsh_losses
from harsh_losses import BINARY, UNARY
from isojax._src.engine.intervals.arithmetic import Interval
from isojax._src.engine.intervals.interpreter import NoRule, enclose
from isojax._src.engine.intervals.seams import total_jumps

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


def of_size(function):
    return lambda u: function(abs(u))


# Each function in JAX, and in exact arithmetic.
EXACT = {
    "exp": (jnp.exp, mpmath.exp),
    "expm1": (jnp.expm1, mpmath.expm1),
    "log": (of_size(jnp.log), of_size(mpmath.log)),
    "log2": (of_size(jnp.log2), lambda u: mpmath.log(abs(u), 2)),
    "log1p": (lambda u: jnp.log1p(jnp.maximum(u, -0.75)), lambda u: mpmath.log1p(max(u, -0.75))),
    "sqrt": (of_size(jnp.sqrt), of_size(mpmath.sqrt)),
    "rsqrt": (of_size(jax.lax.rsqrt), lambda u: abs(u) ** -0.5),
    "pow": (lambda u: abs(u) ** 2.75, lambda u: abs(u) ** 2.75),
    "exponential": (lambda u: 3.0**u, lambda u: 3**u),
    "integer_pow": (lambda u: u**255, lambda u: u**255),
    "tanh": (jnp.tanh, mpmath.tanh),
    "sinh": (jnp.sinh, mpmath.sinh),
    "cosh": (jnp.cosh, mpmath.cosh),
    "asinh": (jnp.arcsinh, mpmath.asinh),
    "atan": (jnp.arctan, mpmath.atan),
    "sin": (jnp.sin, mpmath.sin),
    "cos": (jnp.cos, mpmath.cos),
    "erf": (special.erf, mpmath.erf),
    "erfc": (special.erfc, mpmath.erfc),
    "logistic": (jax.nn.sigmoid, lambda u: 1 / (1 + mpmath.exp(-u))),
    "logaddexp": (jax.nn.softplus, lambda u: mpmath.log1p(mpmath.exp(u))),
    "ndtr": (special.ndtr, mpmath.ncdf),
    "log_ndtr": (special.log_ndtr, lambda u: mpmath.log(mpmath.ncdf(u))),
}


@functools.cache
def dense_points():
    """Floats of all sizes, and many near where libraries change from one formula to another."""
    rng, switches = (
        np.random.default_rng(0),
        [2**0.5 - 1, 0.5, np.log(2), 0.8814, 1, 2, 4, 8, 10, 20],
    )
    near = np.outer(switches, 1 + np.linspace(-0.01, 0.01, 101)).ravel()
    sizes = np.r_[
        10 ** rng.uniform(-8, 1.6, 1000), rng.uniform(0, 3, 1000), near, 0.41415573461058375
    ]
    return np.r_[sizes, -sizes]


@pytest.mark.slow
@pytest.mark.parametrize("name", EXACT)
def test_the_stated_errors_cover_those_of_the_library(name):
    function, exact = EXACT[name]
    for dtype in (np.float32, np.float64):
        x, tiny = dense_points().astype(dtype), 16 * float(np.finfo(dtype).tiny)
        ends = np.asarray(enclosed(function, x, x).value, float).T.tolist()
        with mpmath.workdps(30):
            for at, (low, high) in zip(x.tolist(), ends, strict=True):
                value = exact(mpmath.mpf(at))
                # An overflow leaves both ends infinite.
                assert low - tiny <= value <= high + tiny or abs(value) > np.finfo(dtype).max, at


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.float32])
def test_a_narrow_type_may_overflow_and_underflow(dtype):
    info = jnp.finfo(dtype)
    x = np.outer([1, -1], [2 * float(info.max), float(info.max) ** 0.6, float(info.tiny) / 1e5])
    for function in (lambda u: u.astype(dtype), lambda u: u.astype(dtype) ** 2):
        value, slope, _ = enclosed(lambda u, f=function: f(u).astype(u.dtype), x, x)
        computed = np.asarray(function(jnp.asarray(x)), float)
        assert ((value.low <= computed) & (computed <= value.high)).all()
        assert slope.is_unbounded[np.isinf(computed)].all()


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
    [
        (special.gammaln, "lgamma"),
        (lambda u: u.astype(int).astype(float), "conversion to int64"),
        (lambda u: jnp.broadcast_to(u, (0,)).sum(), "reduce_sum of no terms"),
        (lambda u: jax.lax.select_n(u > 0, u), "select_n with these operands"),
    ],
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
