"""Host code that scores the estimator's predictions at several levels."""

import numpy as np
from scipy import stats
from sklearn.metrics import d2_pinball_score

from isojax._src.tables.host_codings import Floats


def _expectile_share(y: Floats, fit: Floats, weights: Floats, level: float) -> float:
    def loss(prediction: Floats) -> float:
        tilts = np.where(y > prediction, level, 1 - level)
        return float(weights @ (tilts * (y - prediction) ** 2))

    if not np.ptp(y):
        # There is nothing to explain. These are scikit-learn's conventions for that case.
        return float(loss(fit) == 0)
    return 1 - loss(fit) / loss(stats.expectile(y, level, weights=weights))


def share_explained(loss: object, y: Floats, fit: Floats, weights: Floats, level: float) -> float:
    """One less the loss of the fit over that of the best constant: R² for any level."""
    if loss == "expectile":
        return _expectile_share(y, fit, weights, level)
    return d2_pinball_score(y, fit, sample_weight=weights, alpha=level)
