"""Certified fits of meter readings, as multiples of the fixed grid's time at the same size."""

import functools
from collections.abc import Callable

import isojax
from benchmarks import timing
from experiments._support import dirt
from isojax import losses

_BOUNDED = ("truncated", "tukey", "welsch")


def _multiples(n: int, names: tuple[str, ...], shares: tuple[float, ...]) -> str:
    def seconds(y: object, **options: object) -> float:
        fit = functools.partial(isojax.isotonic_regression, y, **options)  # type: ignore[arg-type]
        if not timing.once(fit)[1].converged:
            raise AssertionError("A fit did not converge.")
        return min(timing.once(fit)[0] for _ in range(3 if n < 10**5 else 1))

    data = {share: dirt.readings(n, share)[1] for share in shares}
    grid = seconds(data[shares[0]], loss=losses.cauchy(3.0), num_levels=1000)
    found = [
        f"{name} {share:.0%} {seconds(y, loss=getattr(losses, name)(3.0)) / grid:.1f}×"
        for name in names
        for share, y in data.items()
    ]
    return f"{', '.join(found)}; the grid takes {timing.shown(grid)}; {timing.peak_memory()}"


ROWS: dict[str, Callable[[], str]] = {
    "dirty_bounded": functools.partial(_multiples, 10**4, _BOUNDED, (0.05, 0.3, 0.6)),
    "dirty_cauchy": functools.partial(_multiples, 10**4, ("cauchy",), (0.05, 0.3, 0.6)),
}
