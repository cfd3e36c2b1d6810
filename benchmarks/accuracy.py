"""The estimator's accuracy from both sides: the typos that it resists and the rows that it keeps.

`python -m benchmarks.accuracy cars.csv:mpg:year,-weight ...` measures your own tables instead. Each
names a file, its target and its features, with a minus sign before a feature that falls.
"""

import collections
import sys
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.isotonic import IsotonicRegression

from benchmarks import tables
from benchmarks.tables import Table
from experiments._support import data
from isojax.sklearn import IsotonicRegressor

_SHARES, _SPLITS, _SEEDS = (0, 0.05, 0.2), 3, 10
# Where one column determines the other, a peer's error may be zero. So an error counts as at least
# this share of the target's standard deviation.
_NEGLIGIBLE = 0.01
# A model fitted to features and targets, of which those that are marked are mistyped.
_Fit = Callable[[np.ndarray, np.ndarray, np.ndarray], BaseEstimator]


def _read(specification: str) -> Table:
    path, target, features = specification.rsplit(":", 2)
    names = [name.removeprefix("-") for name in features.split(",")]
    signs = [-1 if name.startswith("-") else 1 for name in features.split(",")]
    table = pd.read_csv(path)[[*names, target]].dropna().to_numpy(float)
    return Table(path, table[:, :-1] * signs, table[:, -1])


def _root_mean_square(errors: np.ndarray) -> float:
    return float(np.mean(errors**2) ** 0.5)


def _error(fit: _Fit, table: Table, share: float) -> float:
    """The root mean squared error on 30% of the rows, averaged over the splits."""
    (name, X, y), errors = table, []
    for split in range(_SPLITS):
        rng = np.random.default_rng([split, zlib.crc32(name.encode())])
        held, train = np.split(rng.permutation(len(y)), [round(0.3 * len(y))])
        is_typo = rng.random(len(train)) < share
        factors = np.where(is_typo, rng.choice([10, 0.1], len(train)), 1)
        model = fit(X[train], y[train] * factors, is_typo)
        errors.append(_root_mean_square(model.predict(X[held]) - y[held]))
    return float(max(np.mean(errors), _NEGLIGIBLE * y.std()))


def _ours(loss: str) -> _Fit:
    return lambda X, y, _: IsotonicRegressor(loss).fit(X, y)


def _on_clean_rows(X: np.ndarray, y: np.ndarray, is_typo: np.ndarray) -> BaseEstimator:
    return IsotonicRegression(out_of_bounds="clip").fit(X[~is_typo], y[~is_typo])


def _boosting(loss: str) -> _Fit:
    def fit(X: np.ndarray, y: np.ndarray, _: np.ndarray) -> BaseEstimator:
        # The default of 20 rows in a leaf would leave a small table nearly constant.
        leaf, rising = int(np.clip(len(y) // 20, 2, 20)), [1] * X.shape[1]
        model = HistGradientBoostingRegressor(loss, min_samples_leaf=leaf, monotonic_cst=rising)
        return model.fit(X, y)

    return fit


_BOOSTING = _boosting("squared_error"), _boosting("absolute_error")


def _untouched(some: Sequence[Table]) -> str:
    """How many true rows the estimator sets aside or marks."""
    models = [IsotonicRegressor("tukey").fit(table.X, table.y) for table in some]
    losing = np.mean([model.set_aside_.any() for model in models])
    marked = np.quantile([model.outliers_.mean() for model in models], [0.5, 0.9, 1])
    return (
        f"untouched: {losing:.1%} of the tables lose a row; the share of rows marked is "
        f"{marked[0]:.1%} at the median, {marked[1]:.1%} at 9 in 10, {marked[2]:.0%} at most"
    )


def _mistyped(some: Sequence[Table], peers: Sequence[_Fit], share: float) -> str:
    """Our held-out error over the best peer's."""
    ours = np.array([_error(_ours("tukey"), table, share) for table in some])
    ratios = ours / [min(_error(peer, table, share) for peer in peers) for table in some]
    return (
        f"{share:.0%} mistyped: geometric mean {np.exp(np.log(ratios).mean()):.3f}, median "
        f"{np.median(ratios):.3f}, above 2 on {np.mean(ratios > 2):.1%}, worst {ratios.max():.1f}"
    )


def _on_tables(every: Iterable[Table], has_several: bool) -> str:
    if not (some := [table for table in every if (table.X.shape[1] > 1) == has_several]):
        return ""
    peers = _BOOSTING if has_several else [_on_clean_rows]
    title = f"{len(some)} tables in {'several features' if has_several else 'one feature'}"
    return "\n  ".join([title, _untouched(some), *(_mistyped(some, peers, s) for s in _SHARES)])


def _on_clean_designs() -> str:
    losing = collections.defaultdict(list)
    for rng in map(np.random.default_rng, range(_SEEDS)):
        for name, X, y in tables.clean_designs(rng):
            losing[name].append(IsotonicRegressor("tukey").fit(X, y).set_aside_.any())
    return ", ".join(f"{name} {sum(lost)} of {len(lost)}" for name, lost in losing.items())


def _on_a_step() -> str:
    """Our error from the truth over the better boosting's, with `tukey` and with `squared`."""
    errors = []
    for rng in map(np.random.default_rng, range(_SEEDS)):
        (table, _), (new, truth) = (tables.step_in_one_feature(rng, n) for n in (1000, 5000))
        fits = _ours("tukey"), _ours("squared"), *_BOOSTING
        models = (fit(table.X, table.y, np.zeros(1000, bool)) for fit in fits)
        errors.append([_root_mean_square(model.predict(new.X) - truth) for model in models])
    tukey, squared, *peers = np.mean(errors, axis=0)
    return f"tukey {tukey / min(peers):.2f}, squared {squared / min(peers):.2f}"


def _on_the_papers_data(noise: str) -> str:
    model, x = IsotonicRegressor("tukey", increasing=False, noise=noise), np.linspace(0, 1, 200)
    fits = [
        model.fit(x, y).predict(x) for y in np.asarray(data.observations(200, 0.5, 0.03, 0, 100))
    ]
    return f"{np.mean((np.array(fits) - np.asarray(data.signal(200))) ** 2):.2g}"


def _on_simulations() -> str:
    noises = " against ".join(map(_on_the_papers_data, ("local", "constant")))
    return (
        f"clean designs that lose a row: {_on_clean_designs()}\n  a step: {_on_a_step()}\n"
        f"  the paper's data, with local noise against constant: {noises}"
    )


def _quietly(measure: Callable[[], str]) -> str:
    """The estimator warns of many real tables, as it should. The figures here count the cases."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return measure()


ROWS: dict[str, Callable[[], str]] = {
    "accuracy": lambda: _quietly(lambda: _on_tables(tables.public(), has_several=False)),
    "accuracy_features": lambda: _quietly(lambda: _on_tables(tables.public(), has_several=True)),
    "accuracy_designs": lambda: _quietly(_on_simulations),
}

if __name__ == "__main__":
    own = [*map(_read, sys.argv[1:])]
    print(
        _quietly(lambda: "\n".join(_on_tables(own, several) for several in (False, True)).strip())
    )
