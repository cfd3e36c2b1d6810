"""Solves the harsh problems in NumPy, with no code of the library."""

from typing import NamedTuple

import numpy as np

from harsh_problems import SIZE, Problems, Setting
from reference import FORMULAS, PENALTIES, Case


class Oracle(NamedTuple):
    """Finds very good real-valued points, by exhaustive search among a few values at a time."""

    setting: Setting
    case: Case
    problems: Problems

    def costs(self, x):
        """For candidates of shape (problems, entries, choices)."""
        y, weights, parameter, _, low, high = (
            field.reshape(len(x), -1, 1) for field in self.problems
        )
        formula = FORMULAS.get(self.setting.loss, FORMULAS["squared"])
        return np.where((low <= x) & (x <= high), weights * formula(x - y, parameter), np.inf)

    def value(self, x):
        jumps = x[:, self.case.links[:, 0]] - x[:, self.case.links[:, 1]]
        total = self.costs(x[..., None]).sum(axis=(1, 2))
        total += (self.problems.edge_weights * self.penalty(jumps)).sum(axis=1)
        upper, lower = self.case.constraints.T
        return np.where((x[:, upper] >= x[:, lower]).all(axis=1), total, np.inf)

    def penalty(self, jumps):
        return PENALTIES[self.setting.penalty or "absolute"](jumps)

    def best_among(self, x):
        """The best feasible choice of candidates, by eliminating one variable after another."""
        pairs = {tuple(pair) for pair in self.case.constraints.tolist()}
        node = [min([i, *(j for j in range(i) if {(i, j), (j, i)} <= pairs)]) for i in range(SIZE)]

        def along(i, table):
            return table.reshape(len(x), *(-1 if j == node[i] else 1 for j in range(SIZE)))

        factors = [along(i, table) for i, table in enumerate(self.costs(x).swapaxes(0, 1))]
        for (i, j), weight in zip(self.case.links, self.problems.edge_weights.T, strict=True):
            jump = along(i, x[:, node[i]]) - along(j, x[:, node[j]])
            is_forbidden = (jump < 0) & (not self.setting.unordered)
            factors.append(np.where(is_forbidden, np.inf, along(0, weight) * self.penalty(jump)))
        choices = []
        for i in sorted(set(node), key=lambda i: (self.case.links == i).sum()):
            total = sum(factor for factor in factors if factor.shape[i + 1] > 1)
            factors = [factor for factor in factors if factor.shape[i + 1] == 1]
            factors.append(total.min(axis=i + 1, keepdims=True))
            choices.append((i, total.argmin(axis=i + 1, keepdims=True)))
        rows, picked = np.arange(len(x)), np.zeros((SIZE, len(x)), int)
        for i, table in reversed(choices):
            picked[i] = table[rows, *np.minimum(picked, np.array(table.shape[1:])[:, None] - 1)]
        return x[rows[:, None], node, picked[node].T]

    def descend(self, x):
        """Moves any entries up or down by ever smaller steps."""
        y = self.problems.y
        extent = np.ptp(y, axis=1) + abs(y).max(axis=1) * 1e-9
        finest = np.diff(np.sort(y), axis=1)
        finest = np.where(finest > 0, finest, extent[:, None]).min(axis=1) * 1e-12
        for step in np.geomspace(extent + 1e-300, finest + 1e-300, 100):
            x = self.best_among(x[..., None] + step[:, None, None] * np.array([0, -1, 1]))
        return x

    def minimizer(self, guess):
        y, _, parameter, _, low, high = self.problems
        levels = np.repeat(np.c_[y, y + parameter[:, None] / 3][:, None], SIZE, axis=1)
        levels = np.clip(levels, *(end.reshape(len(y), -1, 1) for end in (low, high)))
        ours = self.descend(self.best_among(levels))
        theirs = self.descend(guess)
        return np.where((self.value(ours) < self.value(theirs))[:, None], ours, theirs)
