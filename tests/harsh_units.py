"""Derivatives in float32, where knots or values nearly tie, or are huge or tiny.

A derivative is checked wherever float32 can hold it. Both modes are tried, as an overflow that one
of them multiplies by zero may never arise in the other.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import harsh
from harsh_problems import SIZE, samplers
from isojax import fit_curve, isotonic_regression, losses, penalties
from reference import make_loss, random_case

INTERPOLATIONS = ("linear", "step", "centered")
LOSSES = ("squared", "poisson", "expectile", "huber", "cauchy", "welsch", "tukey", "truncated")
# Beyond these sizes, a derivative or its terms may overflow, or lose digits by underflow.
HUGE, TINY = 1e34, 1e-30


class CurveSetting(NamedTuple):
    interpolation: str
    batch = 400

    def __str__(self):
        return f"units-curve-{self.interpolation}-float32"


class FitSetting(NamedTuple):
    kind: str
    loss: str
    penalty: str = ""
    batch = 60

    def __str__(self):
        penalty = [f"{self.penalty}_penalty"] * bool(self.penalty)
        return "-".join(["units", self.kind, self.loss, *penalty, "float32"])


class Points(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    query: np.ndarray
    level: np.ndarray


def _awkward(count, rng):
    """Rows of one size or of many, in which some numbers are a few floats apart."""
    some, decades = samplers(count, rng)
    sizes = some(0.5, decades(-29, 37), decades(-29, 37, SIZE))
    values = some(0.5, 1, rng.choice([-1, 1], (count, SIZE))) * rng.uniform(1, 9, (count, SIZE))
    values = values * some(0.2, 1, sizes)
    return some(0.3, values[:, :1] * (1 + decades(-7, -4, SIZE)), values, SIZE)


def _within(values, rng):
    """A point between two neighbours in each row."""
    place = rng.integers(0, SIZE - 1, (len(values), 1))
    left, right = (np.take_along_axis(np.sort(values), place + k, axis=1) for k in (0, 1))
    return left + rng.uniform(0.1, 0.9, left.shape) * (right - left)


def draw_points(count, rng):
    some, decades = samplers(count, rng)
    x, y = _awkward(count, rng), some(0.3, rng.integers(0, 2, (count, SIZE)), _awkward(count, rng))
    y = some(0.5, np.take_along_axis(np.sort(y), x.argsort().argsort(), axis=1), y)
    weights = some(0.5, decades(-20, 20), 1) * some(0.5, decades(-12, 12, SIZE), np.ones(SIZE))
    return Points(*map(np.float32, (x, y, weights, _within(x, rng), _within(y, rng))))


@functools.partial(jax.jit, static_argnums=0)
def _curve_jacobians(setting, points):
    def read(points):
        x, y, weights, query, level = points
        curve = fit_curve(x, y, weights=weights, interpolation=setting.interpolation)
        return jnp.append(curve(query), curve.inverse(level)), (curve._knots, curve._values)

    def both(points):
        return [mode(read, has_aux=True)(points) for mode in (jax.jacfwd, jax.jacrev)]

    return jax.vmap(both)(points)


def _line_through(knots, values, at):
    """The slope at a point, or NaN at a knot; and the share of each knot in the value there."""
    right = (knots <= at).sum(axis=1, keepdims=True).clip(1, SIZE - 1)
    a, b = (np.take_along_axis(knots, right - k, axis=1) for k in (1, 0))
    rise = np.take_along_axis(np.diff(values), right - 1, axis=1)
    share, place = (at - a) / (b - a), np.arange(SIZE)
    shares = (place == right) * share + (place == right - 1) * (1 - share)
    # The inverse takes a level that is within rounding of a value for that value.
    is_inside = np.minimum(at - a, b - at) > 2e-6 * np.maximum(abs(a), abs(b))
    return np.where(is_inside, rise / (b - a), np.nan), shares


def _chain_rule(points, knots, values, is_inverse):
    """For points sorted by `x`, the derivatives by name, each with the size of its terms."""
    if is_inverse:
        slope, shares = _line_through(values, knots, points.level)
        in_knots, in_values = (shares, 1), (-slope * shares, abs(slope))
    else:
        slope, shares = _line_through(knots, values, points.query)
        in_knots, in_values = (-slope * shares, abs(slope)), (shares, 1)
    # Each value is the weighted mean of its block.
    members = (values[:, :, None] == values[:, None]) * points.weights[:, None]
    in_y = np.einsum("pi,pij->pj", in_values[0], members / members.sum(axis=2, keepdims=True))
    own = "level" if is_inverse else "query"
    return slope[:, 0], {own: (slope, abs(slope)), "x": in_knots, "y": (in_y, in_values[1])}


def _check_one_result(setting, points, found, kept, is_inverse, check):
    """Checks the derivatives of the value or of the inverse. Gives the share that was compared."""
    slope, expected = _chain_rule(points, *kept, is_inverse)
    is_nan = np.isnan(np.c_[found.query, found.level, found.x]).any(axis=1)
    if setting.interpolation == "centered":
        # A centre passes on a slope that has overflowed with both signs.
        is_nan &= (abs(np.c_[found.query, found.level]) < HUGE).all(axis=1)
        del expected["x"]
    check(~is_nan, "A derivative in x or in a query is NaN")
    if setting.interpolation == "step":
        is_finite = np.isfinite(np.c_[found.x, found.y]).all(axis=1)
        check(is_finite, "A derivative is not finite")
        return 1.0

    is_held, (x, y, weights) = abs(slope) < HUGE, points[:3]
    # The derivative passes through weights that are scaled so that the greatest is near 1.
    lightest = weights.min(axis=1) / np.maximum(weights.max(axis=1), 1)
    per_weight = abs(np.c_[x, y]).max(axis=1) / lightest
    may_overflow = ~(np.maximum(abs(slope), 1) * per_weight < HUGE)
    is_finite = np.isfinite(found.weights).all(axis=1)
    check(is_finite | may_overflow, "The derivative in weights is not finite", ours=found.weights)
    # Equal `x` are one knot, and values that are equal without being pooled are not one block.
    is_plain = (np.diff(x) > 0).all(axis=1) & (np.diff(np.sort(y)) > 0).all(axis=1)
    is_plain &= ((np.diff(kept[1]) > 0) | (abs(np.diff(y)) > 1e-3 * abs(y[:, 1:]))).all(axis=1)
    for name, (theirs, size) in expected.items():
        ours, is_compared = getattr(found, name), is_held & (is_plain | (name not in ("x", "y")))
        agrees = (abs(ours - theirs) <= 1e-4 * size + TINY).all(axis=1)
        check(agrees | ~is_compared, f"The derivative in {name} is wrong", ours=ours, theirs=theirs)
    return (is_held & is_plain).mean()


@np.errstate(all="ignore")
def check_curve(setting, seed, count):
    """Checks a curve and its inverse against the chain rule. Gives the share that was compared."""
    given = draw_points(count, np.random.default_rng(seed))
    check = functools.partial(harsh.require, setting=setting, seed=seed, problems=given)

    def by_x(fields):
        entries = (np.take_along_axis(field, given.x.argsort(), axis=1) for field in fields[:3])
        return Points(*map(np.float64, (*entries, *fields[3:])))

    shares = []
    for jacobian, kept in jax.tree.map(np.float64, _curve_jacobians(setting, given)):
        for row, is_inverse in enumerate((False, True)):
            found = by_x([field[:, row] for field in jacobian])
            shares.append(_check_one_result(setting, by_x(given), found, kept, is_inverse, check))
    return np.mean(shares)


class Data(NamedTuple):
    y: np.ndarray
    weights: np.ndarray
    parameter: np.ndarray
    edge_weight: np.ndarray
    low: np.ndarray


@functools.partial(jax.jit, static_argnums=0)
def _fit_jacobians(setting, order, data):
    def fit(data):
        is_poisson = setting.loss == "poisson"
        loss = losses.poisson() if is_poisson else make_loss(setting.loss, data.parameter[0])
        penalty = setting.penalty and getattr(penalties, setting.penalty)(data.edge_weight[0])
        found = isotonic_regression(
            data.y.reshape(order.shape),
            order,
            loss=loss,
            weights=data.weights.reshape(order.shape),
            bounds=(data.low[0], None),
            penalty=penalty or None,
        )
        return found.x.ravel(), found.value

    def both(data):
        (x, _), forward = jax.linearize(fit, data)
        of_x, of_value = (lambda change, k=k: forward(change)[k] for k in (0, 1))
        return x, [(mode(of_x)(data), mode(of_value)(data)) for mode in (jax.jacfwd, jax.jacrev)]

    return jax.vmap(both)(data)


@np.errstate(all="ignore")
def check_fit(setting, seed, count):
    """A change of units by powers of two must only scale the derivatives of a fit and its value.

    `harsh.check_derivatives` checks those in the plain units. Gives the share that was compared.
    """
    rng = np.random.default_rng(seed)
    order, (some, decades) = random_case(setting.kind, SIZE, rng).order, samplers(count, rng)
    y = rng.normal(size=(count, SIZE))
    y = some(0.2, y[:, :1] * (1 + decades(-7, -4, SIZE)), y, SIZE)
    y = some(0.3, y * some(0.2, decades(1, 9, SIZE), 1, SIZE), y)
    y = abs(y) if setting.loss == "poisson" else y
    parameter = rng.uniform(0.3, 0.9 if setting.loss == "expectile" else 3, (count, 1))
    weights, low = decades(-1, 1, SIZE), some(0.3, -0.5, -9)
    plain = Data(*map(np.float32, (y, weights, parameter, decades(-2, 0), low)))
    length, mass = (some(0.7, 2.0 ** rng.integers(-90, 90, (count, 1)), 1) for _ in range(2))
    area = length if setting.loss == "poisson" else length**2
    # The units of a penalty's weight are those of the objective over those of the penalty.
    per_mass = area / {"": area, "absolute": length, "quadratic": length**2}[setting.penalty]
    mass = np.where((mass * per_mass > TINY) & (mass * per_mass < HUGE), mass, 1)
    units = Data(length, mass, length ** (setting.loss != "expectile"), mass * per_mass, length)
    scaled = Data(*(np.float32(field * unit) for field, unit in zip(plain, units, strict=True)))
    (x, expected), (moved, found) = (
        jax.tree.map(np.float64, _fit_jacobians(setting, order, data)) for data in (plain, scaled)
    )
    is_same = (abs(moved / length - x) <= 1e-6 * (1 + abs(x))).all(axis=1)
    is_same &= ((x[:, None] == x[..., None]) == (moved[:, None] == moved[..., None])).all((1, 2))
    reach = (1 + abs(y).max(axis=1, keepdims=True)) ** 2

    slope, compared = mass * area / length, []

    def are_floats(*sizes):
        return ((np.hstack(sizes) / reach > TINY) & (np.hstack(sizes) * reach < HUGE)).all(axis=1)

    for result, size in enumerate((length, mass * area)):
        for field, unit in enumerate(units):
            # The chain rule passes through the slope, the curvature and the fit's derivative. For
            # the value it also passes through the losses, before and after their weights.
            is_held = is_same & are_floats(length, mass, slope, slope / length, length / unit)
            if result:
                is_held &= are_floats(area, area / unit, size, size / unit)
            for ours, theirs in zip(found, expected, strict=True):
                ours = ours[result][field].reshape(count, -1) * unit / size
                theirs = theirs[result][field].reshape(count, -1)
                agrees = abs(ours - theirs).max(axis=1) <= 1e-2 * (1 + abs(theirs).max(axis=1))
                claim = (
                    f"The derivative of {('x', 'value')[result]} in {Data._fields[field]} differs"
                )
                harsh.require(
                    agrees | ~is_held, claim, setting, seed, scaled, ours=ours, theirs=theirs
                )
            compared.append(is_held.mean())
    return np.mean(compared)
