"""Runs a function as an accelerator would, but on the CPU, and counts the trips of its loops."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params

from isojax._src.core.numerics import platforms
from isojax._src.core.numerics.sameness import as_function

vector_code = functools.partial(platforms.tracing, platforms.Code.VECTOR)
_CALLS = "jit", "custom_jvp_call", "custom_vmap_call"


class Counts(NamedTuple):
    trips: int
    host_calls: int


def _fixed_counts(equation):
    """The counts of an operation in which no loop depends on the data."""
    name = equation.primitive.name
    assert name != "while", "A while_loop within a scan cannot be counted."
    inner = [step for jaxpr in jaxprs_in_params(equation.params) for step in jaxpr.eqns]
    counts = sum(map(_fixed_counts, inner), jnp.array([0, name == "on_accelerator"], jnp.int32))
    if name == "scan":
        return equation.params["length"] * (counts + jnp.array([1, 0], jnp.int32))
    return counts


def _run_while(operands, *, cond_jaxpr, body_jaxpr, cond_nconsts, body_nconsts):
    split = cond_nconsts + body_nconsts
    for_cond, for_body, carry = (
        operands[:cond_nconsts],
        operands[cond_nconsts:split],
        operands[split:],
    )

    def proceeds(carry):
        return _run(cond_jaxpr, *for_cond, *carry)[0][0]

    def step(state):
        old, counts = state
        new, more = _run(body_jaxpr, *for_body, *old)
        # Under `vmap`, an instance that has ended keeps its carry.
        goes_on = proceeds(old)
        masks = [lax.broadcast_in_dim(goes_on, each.shape, range(goes_on.ndim)) for each in old]
        return [*map(lax.select, masks, new, old)], counts.at[0].add(1) + more

    start = [*map(jnp.asarray, carry)], jnp.zeros(2, jnp.int32)
    return lax.while_loop(lambda state: proceeds(state[0]).any(), step, start)


def _run(closed, *arguments):
    jaxpr, total = closed.jaxpr, jnp.zeros(2, jnp.int32)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(atoms):
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        name, operands, params = equation.primitive.name, read(equation.invars), equation.params
        if name == "while":
            results, counts = _run_while(operands, **params)
        elif name == "cond":
            branches = [functools.partial(_run, branch) for branch in params["branches"]]
            results, counts = lax.switch(operands[0], branches, *operands[1:])
        elif name in _CALLS:
            inner = next(params[key] for key in ("jaxpr", "call_jaxpr", "call") if key in params)
            results, counts = _run(inner, *operands)
        else:
            results, counts = as_function(jaxpr, equation)(*operands), _fixed_counts(equation)
        values.update(zip(equation.outvars, results, strict=True))
        total += counts
    return [*map(jnp.asarray, read(jaxpr.outvars))], total


def counted(function, *examples):
    """The function as vector code, for arguments like these. It also returns its `Counts`."""
    with vector_code():
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    # A scan over thousands of entries is hundreds of kernels, which LLVM is slow to optimize.
    options = {"xla_backend_optimization_level": 0}
    run = jax.jit(functools.partial(_run, closed), compiler_options=options)

    def call(*arguments):
        results, counts = run(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results), Counts(*counts.tolist())

    return call
