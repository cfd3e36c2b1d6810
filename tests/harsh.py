"""The properties that every fit of a harsh problem must have.

`test_properties.py` checks a few seeds. `scripts/fuzz` goes on for as long as it is asked.
"""

import functools
import warnings

import jax
import numpy as np

from harsh_oracle import Oracle
from harsh_problems import SIZE, WIDE, Problems, Setting, draw, draw_box, draw_edge_weights
from isojax import isotonic_regression, losses, penalties
from reference import make_loss, random_case
from trips import vector_code

CERTIFIED = [
    Setting("chain", "huber", "float32"),
    Setting("chain", "custom", "float32"),
    Setting("chain", "cauchy", "float32", starved=True),
    Setting("forest", "squared", "float32"),
    Setting("chain", "absolute", "float32", "quadratic", starved=True),
    Setting("chain", "truncated", "float64"),
    Setting("chain", "convex", "float64", "absolute", unordered=True),
    Setting("tied", "squared", "float32"),
    Setting("tied", "welsch", "float32"),
    Setting("forest", "tukey", "float32", starved=True),
    Setting("forest", "quantile", "float64"),
    Setting("dag", "cauchy", "float32"),
    Setting("lattice", "huber", "float64"),
    Setting("chain", "huber", "float32", "quadratic", starved=True),
    Setting("forest", "cauchy", "float32", "quadratic", starved=True),
    Setting("dag", "absolute", "float64", "quadratic", starved=True),
    Setting("chain", "cauchy", "float32", "absolute", unordered=True),
    Setting("forest", "tukey", "float64", "hinge", unordered=True, boxed=True),
    Setting("tied", "quantile", "float32", "absolute"),
    Setting("dag", "welsch", "float64", "absolute", unordered=True),
    Setting("lattice", "huber", "float32", "hinge", unordered=True, boxed=True),
]
ONE_PASS = [
    Setting("chain", "huber", "float32"),
    Setting("tied", "quantile", "float64"),
    Setting("tied", "expectile", "float64"),
    Setting("chain", "squared", "float32", "absolute", unordered=True),
    Setting("tied", "squared", "float64", "absolute"),
    Setting("chain", "squared", "float64", "hinge", unordered=True),
]
VECTORIZED = [
    Setting("tied", "squared", "float32"),
    Setting("chain", "huber", "float32"),
    Setting("tied", "quantile", "float64", "absolute"),
    Setting("chain", "squared", "float32", "hinge", unordered=True, boxed=True),
    Setting("lattice", "squared", "float32"),
]
DIFFERENTIATED = [
    Setting("chain", "huber", "float64"),
    Setting("forest", "huber", "float32"),
    Setting("tied", "cauchy", "float64"),
    Setting("lattice", "squared", "float32"),
    Setting("forest", "tukey", "float32"),
    Setting("chain", "huber", "float64", "quadratic"),
    Setting("chain", "squared", "float64", boxed=True),
    Setting("forest", "squared", "float32", boxed=True),
    Setting("dag", "huber", "float64", boxed=True),
    Setting("tied", "tukey", "float64", boxed=True),
    Setting("forest", "huber", "float64", "absolute", unordered=True, boxed=True),
    Setting("chain", "cauchy", "float64", "hinge", unordered=True),
    Setting("lattice", "squared", "float64", "quadratic", unordered=True),
]


def _half_square(x, y):
    return (x - y) * ((x - y) / 2)


def _fit(setting, order, problem):
    if setting.loss == "custom":
        loss = losses.custom(_half_square, max_curvature=1, centered=True)
    elif setting.loss == "convex":
        loss = losses.custom(_half_square, convex=True)
    else:
        loss = make_loss(setting.loss, problem.parameter)
    return isotonic_regression(
        problem.y.reshape(order.shape),
        order,
        loss=loss,
        weights=problem.weights.reshape(order.shape),
        bounds=[end.reshape(order.shape if end.ndim else ()) for end in problem[-2:]],
        penalty=getattr(penalties, setting.penalty)(problem.edge_weights)
        if setting.penalty
        else None,
        ordered=not setting.unordered,
        max_cells=24 * SIZE if setting.starved else None,
    )


@functools.partial(jax.jit, static_argnums=0)
def fit_all(setting, order, problems):
    return jax.vmap(functools.partial(_fit, setting, order))(problems)


def require(holds, claim, setting, seed, problems, **found):
    if not holds.all():
        row = int(np.argmin(holds))
        shown = {
            name: values[row].tolist() for name, values in (problems._asdict() | found).items()
        }
        raise AssertionError(
            f"{claim} in {(~holds).sum()} of {len(holds)} problems: {setting}, seed {seed}, "
            f"row {row}: {shown}"
        )


def _underflow(problems):
    """A term that underflows is lost before its weight is applied."""
    tiny = WIDE(np.finfo(problems.y.dtype).tiny)
    return SIZE * tiny * np.maximum(problems.weights.max(axis=1), 1)


def check_claims(setting, problems, fit, check, **found):
    """Checks the bound and `converged`, given the `value`, the `optimum`, and that `rounded`."""
    value, optimum, rounded = found["value"], found["optimum"], found["rounded"]
    x, underflow = fit.x.reshape(-1, SIZE), _underflow(problems)
    check(fit.lower_bound <= optimum + underflow, "The bound is above the optimum", **found)
    # Rounding to the floats excuses a few times what it costs the optimum, and no more.
    tol = 1e-6 if setting.dtype == "float64" else 1e-4
    excused = tol * value + 64 * abs(rounded - optimum) + underflow
    if setting.loss == "huber":
        # The float nearest to the least optimum can lie just outside a flat stretch.
        missed = np.where(x == problems.y, 0, np.spacing(x).astype(WIDE))
        excused += (problems.weights * missed**2 / 8).sum(axis=1)
    check(~fit.converged | (value <= optimum + excused), "It converged too soon", **found)


def check_certificates(setting, seed, count):
    """Checks what a fit claims, against the real-valued optimum. Gives the share that converged."""
    rng = np.random.default_rng(seed)
    case = random_case(setting.kind, SIZE, rng).for_penalty(not setting.unordered)
    problems = draw(setting, count, len(case.links), rng)
    fit = jax.tree.map(np.asarray, fit_all(setting, case.order, problems))
    oracle, x = Oracle(setting, case, problems.astype(WIDE)), fit.x.reshape(count, SIZE)
    check = functools.partial(
        require, setting=setting, seed=seed, problems=problems, x=x, bound=fit.lower_bound
    )
    inside = ((problems.low.T <= x.T) & (x.T <= problems.high.T)).all(axis=0)
    check(inside & np.array([case.holds(row) for row in x]), "The fit is infeasible")

    info, value = np.finfo(setting.dtype), oracle.value(x.astype(WIDE))
    underflow = _underflow(problems)
    is_close = abs(fit.value - value) <= 32 * info.eps * value + underflow
    overflows = (fit.value == np.inf) & (value > info.max * 1e-7)
    check(is_close | overflows, "The value is not the objective", reported=fit.value, value=value)

    best = oracle.minimizer(x.astype(WIDE))
    optimum, rounded = oracle.value(best), oracle.value(best.astype(setting.dtype).astype(WIDE))
    found = {"value": value, "best": best, "optimum": optimum, "rounded": rounded}
    check_claims(setting, problems, fit, check, **found)
    return fit.converged.mean()


def takes_one_pass(setting):
    if setting.kind not in ("chain", "tied") or setting.boxed or setting.starved:
        return False
    if setting.penalty:
        return setting.loss == "squared" and setting.penalty != "quadratic"
    return setting.loss in ("absolute", "quantile", "expectile", "huber")


def check_against_bisection(setting, seed, count):
    """One pass must choose the optimum of bisection, which bounds for each entry call for."""
    check_certificates(setting, seed, count)
    rng = np.random.default_rng(seed)
    case = random_case(setting.kind, SIZE, rng).for_penalty(not setting.unordered)
    problems = draw(setting, count, len(case.links), rng)
    boxed = problems._replace(
        **{k: getattr(problems, k)[:, None].repeat(SIZE, 1) for k in ("low", "high")}
    )
    x, expected = (np.asarray(fit_all(setting, case.order, each).x) for each in (problems, boxed))
    _require_same_optimum("Bisection differs", setting, seed, problems, x, expected)


def _require_same_optimum(claim, setting, seed, problems, x, expected):
    x, expected = x.reshape(-1, SIZE), expected.reshape(-1, SIZE)
    # The sums of uneven weights round in their own way, and so may break a tie either way.
    is_even, info = np.isin(problems.weights, (0, 1)).all(axis=1), np.finfo(x.dtype)
    present = np.where(problems.weights > 0, problems.y, np.nan)
    size = np.maximum(abs(expected), np.nanmedian(abs(present), axis=1, keepdims=True))
    scale = problems.parameter[:, None] * (setting.loss == "huber")
    scale += np.minimum(problems.edge_weights.max(axis=1), np.nanmax(abs(present), axis=1))[:, None]
    # Bisection misses an exact zero by what underflows in its own units.
    scale += np.nanmax(abs(present), axis=1, keepdims=True) * (info.tiny / info.eps)
    if setting.loss == "squared" and not setting.penalty:
        # A mean is rounded in proportion to the entries that it pools, which may cancel.
        is_pooled = x[:, :, None] == x[:, None]
        size = np.maximum(size, (np.nan_to_num(abs(present))[:, None] * is_pooled).max(axis=2))
    agrees = (abs(x - expected) <= 64 * info.eps * (size + scale)).all(axis=1)
    require(agrees | ~is_even, claim, setting, seed, problems, x=x, expected=expected)


def has_vector_code(setting):
    if setting.starved or setting.penalty == "quadratic":
        return False
    if setting.kind == "lattice":
        return setting.loss == "squared" and not (setting.penalty or setting.boxed)
    is_convex = setting.loss in ("squared", "absolute", "quantile", "expectile", "huber", "convex")
    return setting.kind in ("chain", "tied") and is_convex


def check_vector_code(setting, seed, count):
    """An accelerator's code must prove its fits, and choose the optimum that a CPU's chooses."""
    rng = np.random.default_rng(seed)
    case = random_case(setting.kind, SIZE, rng).for_penalty(not setting.unordered)
    problems = draw(setting, count, len(case.links), rng)
    with vector_code():
        share = check_certificates(setting, seed, count)
        x = np.asarray(fit_all(setting, case.order, problems).x)
    expected = np.asarray(fit_all(setting, case.order, problems).x)
    _require_same_optimum("Vector code differs", setting, seed, problems, x, expected)
    return share


def check_padding(setting, seed, count):
    """A call outside a trace pads its data. It must prove what the same call under `jit` proves."""
    rng = np.random.default_rng(seed)
    case = random_case(setting.kind, SIZE, rng).for_penalty(not setting.unordered)
    problems = draw(setting, setting.batch, len(case.links), rng)
    traced = jax.tree.map(
        lambda part: np.asarray(part)[:count], fit_all(setting, case.order, problems)
    )
    problems = Problems(*(field[:count] for field in problems))
    with warnings.catch_warnings(action="ignore"):
        fits = [_fit(setting, case.order, Problems(*row)) for row in zip(*problems, strict=True)]
    eager = jax.tree.map(lambda *parts: np.array(parts), *fits)
    found = {"eager": eager.value, "bound": eager.lower_bound, "traced": traced.value}
    check = functools.partial(require, setting=setting, seed=seed, problems=problems, **found)
    check(np.isfinite(eager.lower_bound) == np.isfinite(traced.lower_bound), "A proof differs")
    are_apart = (eager.lower_bound > traced.value) | (traced.lower_bound > eager.value)
    check(~are_apart, "A bound is above the other call's value")
    return (eager.converged == traced.converged).mean()


@functools.partial(jax.jit, static_argnums=0)
def _tangents(setting, order, problems, directions):
    def fit(problem):
        return _fit(setting, order, problem).x.ravel()

    return jax.vmap(lambda *pair: jax.jvp(fit, pair[:1], pair[1:]))(problems, directions)


def check_derivatives(setting, seed, count):
    """Checks Jacobian products against differences of float64 fits. Gives the share compared.

    The noise is 1, and the scale as little as 1e-3. A problem is left out if the fit bends within
    a step that the precision can resolve, as the derivative is then one-sided. Some entries are
    masked: they have no weight, and their targets are NaN.
    """
    rng = np.random.default_rng(seed)
    case, shape = random_case(setting.kind, SIZE, rng), (count, SIZE)
    scale = 10 ** rng.uniform(-3, 0.5, count)
    y = rng.normal(size=shape) + rng.choice([0, 0, 0, 5], (count, 1))
    weights = np.where(rng.random((count, 1)) < 0.6, 1, 10 ** rng.uniform(-1, 1, shape))
    # Uneven changes to equal weights would break their ties, and make the fit jump.
    is_even = np.ptp(weights, axis=1, keepdims=True) == 0
    is_masked = rng.random(shape) < rng.choice([0, 0.4], (count, 1))
    is_masked[:, 0] &= ~is_masked.all(axis=1)
    low, high = np.where(rng.random(count) < 0.2, -0.5, -np.inf), np.full(count, np.inf)
    if setting.boxed:
        low, high = draw_box(count, rng)
    typical = 10 ** rng.uniform(-2, 1, (count, 1))
    if setting.penalty != "quadratic" and setting.loss != "squared":
        typical = typical * scale[:, None] / 3
    problems = Problems(
        y=np.where(is_masked, np.nan, y),
        weights=np.where(is_masked, 0, weights),
        parameter=scale,
        edge_weights=draw_edge_weights(setting, typical, len(case.links), rng),
        low=low,
        high=high,
    ).astype(setting.dtype)
    is_uneven = np.ptp(problems.edge_weights, axis=1, keepdims=True) > 0
    edge_changes = rng.normal(size=problems.edge_weights.shape)
    edge_changes = np.where(is_uneven, edge_changes, edge_changes[:, :1])
    directions = Problems(
        y=rng.normal(size=shape),
        weights=np.where(is_even, 1, rng.normal(size=shape)) * problems.weights,
        parameter=rng.normal(size=count) * scale,
        edge_weights=edge_changes * problems.edge_weights,
        low=rng.normal(size=low.shape),
        high=rng.normal(size=high.shape),
    ).astype(setting.dtype)
    x, tangent = map(np.asarray, _tangents(setting, case.order, problems, directions))

    double, wide = setting._replace(dtype="float64"), directions.astype(float)
    step = scale * 1e-5 + 8 * np.finfo(setting.dtype).eps * abs(y).max(axis=1)

    def moved(steps):
        changes = ((steps * step * change.T).T for change in wide)
        shifted = Problems(*map(np.add, problems.astype(float), changes))
        return np.asarray(_tangents(double, case.order, shifted, wide)[0]) / step[:, None]

    before, here, after = moved(-1), moved(0), moved(1)
    expected = (after - before) / 2
    size = 1 + abs(expected).max(axis=1)
    is_straight = abs(after - 2 * here + before).max(axis=1) < 1e-3 * size
    is_straight &= abs(here * step[:, None] - x).max(axis=1) < step
    agrees = abs(tangent - expected).max(axis=1) < 0.02 * size
    found = {"x": x, "tangent": tangent, "expected": expected}
    require(agrees | ~is_straight, "The derivative is wrong", setting, seed, problems, **found)
    return is_straight.mean()
