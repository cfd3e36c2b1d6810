"""A user's function is read anew at each call, and equal computations share a program."""

import dataclasses
import functools
import sys
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental import io_callback
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

from isojax import cone, isotonic_regression, losses, minimize, orders, penalties, project, solvers
from isojax._src.core.numerics.closures import trace
from reference import counting_compilations, slow

SHIFT, Y, SCALAR = 0.0, [1.0, 2.0, 3.0], jax.ShapeDtypeStruct((), float)
GRID = {"bounds": (-20, 20), "num_levels": 41}


@pytest.fixture
def set_shift(monkeypatch):
    return lambda value: monkeypatch.setattr(sys.modules[__name__], "SHIFT", value)


def shifted(x, y):
    return (x - y - SHIFT) ** 2


@dataclasses.dataclass
class Shifted:
    shift: float

    def __call__(self, x, y):
        return (x - y - self.shift) ** 2


def fitted(loss, **options):
    fit = isotonic_regression(Y, loss=loss, **GRID | options)
    assert fit.converged and fit.value < 1e-9
    return fit.x.round(6).tolist()


@pytest.mark.parametrize("num_levels", [41, pytest.param(None, marks=pytest.mark.slow)])
def test_a_changed_constant_changes_the_fit_and_compiles_nothing(set_shift, num_levels):
    assert fitted(shifted, num_levels=num_levels) == Y
    set_shift(5)
    loss = Shifted(1.0)
    assert fitted(shifted, num_levels=num_levels) == [6, 7, 8]
    with counting_compilations() as compilations:
        assert fitted(lambda x, y: (x - y - 2.0) ** 2, num_levels=num_levels) == [3, 4, 5]
        assert fitted(loss, num_levels=num_levels) == [2, 3, 4]
        loss.shift = -1.0
        assert fitted(loss, num_levels=num_levels) == [0, 1, 2]
    assert compilations == []


def test_an_array_that_is_changed_in_place():
    table = np.zeros(2)
    loss = losses.custom(lambda x, y: (x - y - jnp.asarray(table).sum()) ** 2)
    assert fitted(loss) == Y
    table += 1
    assert fitted(loss) == [3, 4, 5]


def test_classes_with_equal_fields_keep_their_own_formulas():
    def classes(sign):
        @jax.tree_util.register_dataclass
        @dataclasses.dataclass(frozen=True)
        class Registered:
            shift: float

            def __call__(self, x, y):
                return (sign(x - y) - self.shift) ** 2

        class Named(NamedTuple):
            shift: float
            __call__ = Registered.__call__

        return Registered, Named

    for one, other in zip(classes(lambda r: r), classes(lambda r: -r), strict=True):
        assert (fitted(one(1.0)), fitted(other(1.0))) == ([2, 3, 4], [0, 1, 2])


def test_a_penalty_and_a_trace_of_dykstra_are_read_anew(set_shift):
    penalty = penalties.custom(lambda upper, lower: 1e3 * (upper - lower - SHIFT) ** 2)

    def observe(matrix):
        return matrix[0, 0] + SHIFT

    for shift in (0, 3):
        set_shift(shift)
        fit = isotonic_regression(Y, penalty=penalty, **GRID)
        assert fit.x.round(6).tolist() == [2 - shift, 2, 2 + shift]
        assert cone.dykstra([[1.0]], num_steps=1, trace=observe).trace == 1 + shift


def distance(x):
    return ((x - SHIFT) ** 2).sum()


def test_minimize_reads_its_function_anew(set_shift):
    for shift in (0.25, 0.75):
        set_shift(shift)
        with counting_compilations() as compilations:
            assert minimize(distance, orders.chain(2), num_levels=5).x.tolist() == [shift] * 2
    assert compilations == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The result of minimize")
def test_minimize_reads_a_solver_and_a_step_rule_anew(set_shift):
    rule = optax.sgd(lambda _: SHIFT)

    def solver(oracle):
        return solvers.subgradient(oracle, rule, plain=True)

    def coupled(x):
        return ((x - jnp.array([0.9, 0.1, 0.6, 0.3])) ** 2).sum() + 3 * (x[3] - x[0] - 0.4) ** 2

    diamond = orders.from_edges(4, [(1, 0), (2, 0), (3, 1), (3, 2)])
    for options in ({"solver": solver}, {"method": "plain_subgradient", "step_rule": rule}):
        values = []
        for shift in (0.0, 3.0, 0.0):
            set_shift(shift)
            with counting_compilations() as compilations:
                values.append(minimize(coupled, diamond, num_levels=9, max_steps=30, **options).gap)
        assert values[1] < values[0] == values[2] and compilations == []


def with_rule(factor, kind):
    def identity(u):
        return u

    function = kind(identity)
    if kind is jax.custom_jvp:
        function.defjvps(lambda tangent, *_: factor * tangent)
    else:
        function.defvjp(lambda u: (u, None), lambda _, cotangent: (factor * cotangent,))
    return function


@pytest.mark.parametrize(
    "build",
    [
        lambda c: with_rule(c, jax.custom_jvp),
        lambda c: with_rule(c, jax.custom_vjp),
        lambda c: lambda x: lax.cond(x > 0, lambda: c * x, lambda: x),
        lambda c: lambda x: lax.fori_loop(0, int(c), lambda _, total: total + x, 0 * x),
        lambda c: jax.jit(lambda x: x * jnp.array([c, 0]).sum()),
        lambda c: lambda x: x ** int(c),
        lambda c: lambda x: x**c,
    ],
)
def test_programs_are_equal_only_if_their_values_and_derivatives_are(build):
    slope = jax.jit(lambda function: jax.grad(function)(1.0))
    one, other, again = (trace(build(c), SCALAR) for c in (2.0, 3.0, 2.0))
    assert [slope(one), slope(other)] == [2, 3]
    assert one.programs == again.programs


def test_minimize_reads_a_batching_rule_anew():
    def distance_to(target):
        return sequential_vmap(lambda x: ((x - jnp.array(target)) ** 2).sum())

    for target in ([0, 0.25], [0.75, 1]):
        fit = minimize(distance_to(target), orders.chain(2), num_levels=5)
        assert fit.converged and fit.x.tolist() == target


def test_a_fit_reads_a_batching_rule_anew(set_shift):
    def loss(x, y):
        shift = np.array([SHIFT])
        return sequential_vmap(lambda x, y: (x - y - jnp.sum(shift)) ** 2)(x, y)

    for shift in (0.0, 5.0):
        set_shift(shift)
        assert fitted(loss) == [y + shift for y in Y]


def chain_of_rules(depth):
    """A function whose derivative of order `depth` is `SHIFT`, by rules that call one another."""
    if depth == 0:
        return lambda x: SHIFT + 0 * x
    slope, function = chain_of_rules(depth - 1), jax.custom_jvp(lambda x: x + 0)
    function.defjvp(lambda x, change: (x[0] + 0, slope(*x) * change[0]))
    return function


def derivative(order):
    def of(function):
        return functools.reduce(lambda f, _: jax.grad(f), range(order), function)(1.0)

    return of


def with_forward_rule(x):
    """Reverse mode cannot transpose the loop in this rule."""

    def slope(change, *_):
        return lax.while_loop(lambda s: s[0], lambda s: (False, SHIFT * s[1]), (True, change))[1]

    function = jax.custom_jvp(lambda u: u + 0)
    function.defjvps(slope)
    return function(x)


def with_reverse_rule(x):
    """The second derivative is that of the function which the reverse rule calls."""
    function = jax.custom_vjp(lambda u: u + 0)
    function.defvjp(lambda u: (u + 0, u), lambda u, change: (chain_of_rules(1)(u) * change,))
    return function(x)


def with_batching_rule(x):
    function = custom_vmap(lambda u: u + 0)
    function.def_vmap(lambda _, batched, u: (SHIFT * u, batched[0]))
    return function(x)


def with_transposition_rule(x):
    """No rule of this kind is understood, so no program that holds one may be used again."""
    return jax.custom_derivatives.linear_call(lambda _, u: u + 0, lambda _, u: SHIFT * u, (), x)


@pytest.mark.parametrize(
    ("function", "use", "is_known"),
    [
        (chain_of_rules(2), derivative(2), True),
        (chain_of_rules(4), derivative(4), True),
        (lambda x: lax.cond(x > 0, lambda: chain_of_rules(2)(x), lambda: x), derivative(2), True),
        (with_forward_rule, lambda function: jax.jvp(function, (1.0,), (1.0,))[1], True),
        (with_reverse_rule, derivative(2), True),
        (with_batching_rule, lambda function: jax.vmap(function)(jnp.ones(3))[0], True),
        (with_transposition_rule, derivative(1), False),
    ],
)
def test_a_rule_is_read_anew(set_shift, function, use, is_known):
    compiled, programs = jax.jit(use), []
    for shift in (7.0, 2.0, 7.0):
        set_shift(shift)
        traced = trace(function, SCALAR)
        assert compiled(traced) == shift
        programs.append(traced.programs)
    assert (programs[0] == programs[2]) == is_known


def test_rules_without_end_are_never_taken_for_equal():
    def power(count):
        function = jax.custom_jvp(lambda x: x**count)
        function.defjvps(lambda change, _, x: count * power(count - 1)(x) * change)
        return function

    function = power(-1)
    assert trace(function, SCALAR).programs != trace(function, SCALAR).programs


def test_the_settings_of_an_operation_are_compared():
    def sine(is_partitionable, x):
        with jax.threefry_partitionable(is_partitionable):
            return lax.sin(x)

    one, other, again = (trace(functools.partial(sine, on), SCALAR) for on in (True, False, True))
    assert other.programs != one.programs == again.programs


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def scaled(factor, x):
    return factor * x


scaled.defjvp(lambda factor, x, change: (scaled(factor, *x), factor * change[0]))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jax.pure_callback(lambda a: np.sin(a).astype(x.dtype), x, x),
        lambda x: jax.pure_callback(functools.partial(np.add, 1.5), x, x),
        lambda x: io_callback(lambda a: a, x, x),
        lambda x: (jax.debug.callback(lambda a, label: None, x, "label"), x),
        lambda x: (jax.debug.print("{x}", x=x), x),
        lambda x: lax.reduce(jnp.stack([x, x]), 0.0, lambda a, b: a + b, (0,)),
        lambda x: lax.reduce(jnp.stack([x, x]), 0.0, lambda a, b: jnp.logaddexp(a, b), (0,)),
        lambda x: jax.checkpoint(jnp.sin, policy=lambda *_, **__: True)(x),
        lambda x: sequential_vmap(lambda u: u + 1)(x),
        lambda x: jax.nn.softplus(x) + jax.nn.relu(x) + jax.scipy.special.log_ndtr(x),
        lambda x: jax.scipy.special.xlogy(x, x) + jax.scipy.special.expi(x) + jnp.sinc(x),
        lambda x: jnp.linalg.solve(jnp.eye(2) + x, jnp.ones(2)) @ jnp.sort(jnp.stack([x, -x])),
        lambda x: jnp.zeros(2).at[0].add(x) + jax.random.normal(jax.random.key(0), (2,)),
        lambda x: scaled(2.0, x) + with_rule(2.0, jax.custom_vjp)(x),
        lambda x: project(jnp.stack([x, -x])),
    ],
)
def test_an_unchanged_function_gives_an_equal_program(function):
    one, other = (trace(function, SCALAR).programs for _ in range(2))
    assert one == other and hash(one) == hash(other)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, y: jax.pure_callback(lambda a, b: (np.asarray(a) - b) ** 2, x, x, y),
        lambda x, y: jax.debug.callback(lambda _: None, x) or (x - y) ** 2,
        lambda x, y: lax.reduce(jnp.stack([x, -y]), 0.0, lambda a, b: a + b, (0,)) ** 2,
    ],
    ids=["pure_callback", "debug.callback", "reduce"],
)
def test_an_unchanged_loss_that_holds_a_lambda_is_compiled_once(loss):
    assert fitted(loss) == Y
    with counting_compilations() as compilations:
        assert fitted(loss) == Y
    assert compilations == []


def test_a_callback_is_not_mistaken_for_one_with_other_variables(set_shift):
    call = jax.jit(lambda function: function(0.0))

    def with_local_copy(x):
        shift = SHIFT
        return jax.pure_callback(lambda a: a + shift, x, x)

    def results_of_a_loop():
        # Each run of the loop leaves 3 in the variable of a callback that was traced with 0.
        results = []
        for shift in (0.0, 3.0):
            set_shift(shift)
            shared = trace(lambda x: jax.pure_callback(lambda a: a + shift, x, x), SCALAR)  # noqa: B023
            results += [float(call(shared)), float(call(trace(with_local_copy, SCALAR)))]
        return results

    assert results_of_a_loop() == results_of_a_loop() == [0, 0, 3, 3]


def test_each_callback_writes_to_its_own_variables():
    call = jax.jit(lambda function: function(1.0))

    def record():
        seen, count = [], 0

        def note(_):
            nonlocal count
            count += 1

        call(trace(lambda x: jax.debug.callback(lambda a: seen.append(float(a)), x), SCALAR))
        call(trace(lambda x: jax.debug.callback(note, x), SCALAR))
        jax.effects_barrier()
        found, count = (seen.pop(), count), 0
        return found

    assert record() == record() == (1, 1)


def quartic(x, y, exponent=4.0):
    return (x - y) ** 2 + (x - y) ** exponent


@pytest.mark.parametrize(
    ("function", "args"),
    [
        (quartic, ()),
        slow(lambda x, y: quartic(x, y, jnp.array([4.0])[0]), ()),
        slow(quartic, (np.full(4, 4.0),)),
    ],
    ids=["literal", "captured", "loss_args"],
)
def test_a_float_exponent_is_a_constant_of_the_derivative(function, args):
    """The middle two entries share the mean of their targets, as the loss is even."""

    def fit(y):
        loss = losses.custom(function, convex=True)
        found = isotonic_regression(y, loss=loss, loss_args=args)
        return found.x, found.value

    _, (x, value) = jax.jvp(fit, (jnp.array([1.0, 3, 2, 5]),), (jnp.array([0.0, 1, 0, 0]),))
    assert_allclose(x, [0, 0.5, 0.5, 0], atol=1e-9)
    assert_allclose(value, 2 * 0.5 + 4 * 0.5**3)


@pytest.mark.slow
def test_a_float_exponent_is_a_constant_of_the_derivative_of_a_minimum():
    def least(target):
        options = {"args": (target,), "max_curvature": 20.0}
        return minimize(lambda x, y: quartic(x, y).sum(), orders.chain(2), **options).value

    slope = 2 * 0.25 + 4 * 0.25**3
    assert_allclose(jax.jacfwd(least)(jnp.array([0.75, 0.25])), [slope, -slope], rtol=1e-2)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, y: jax.pure_callback(lambda a, b: (np.asarray(a) - b) ** 2, x, x, y),
        jax.vmap(lambda x, y: (x - y) ** 2),
    ],
    ids=["callback", "only arrays"],
)
def test_a_loss_that_cannot_be_mapped_over_scalars(loss):
    assert fitted(loss) == Y


@pytest.mark.devices
def test_shard_map_with_an_axis_that_nothing_varies_across():
    mesh, rows = Mesh(np.array(jax.devices())[:, None], ("fits", "idle")), PartitionSpec("fits")

    def value(shift):
        loss = losses.custom(lambda x, y: jnp.where(x > y, 1, 2) * (x - y - shift) ** 2)
        return isotonic_regression(Y, loss=loss, **GRID).value

    sharded = jax.shard_map(jax.vmap(value), mesh=mesh, in_specs=rows, out_specs=rows)
    slopes = jax.jit(jax.grad(lambda shifts: sharded(shifts).sum()))(jnp.array([1.25, -1.25]))
    assert_allclose(slopes, [1.5, -3])
