"""A few seeds of the harsh properties. `scripts/fuzz` runs many more."""

import pytest

import harsh
import harsh_floors
import harsh_minimize
import harsh_unimodal
import harsh_units
from reference import slow


def least_share(setting):
    """The share of the harsh problems that must converge."""
    if setting.penalty == "quadratic":
        # These are starved of cells.
        return {"chain": 0.77, "forest": 0.45, "dag": 0.65}[setting.kind]
    # Some problems of a search overflow, or lie between the floats. The exact solvers miss none.
    return 0.9 if setting.loss in ("cauchy", "welsch", "tukey", "truncated", "custom") else 0.995


def cases(settings):
    return [setting if index in (0, 3) else slow(setting) for index, setting in enumerate(settings)]


@pytest.mark.parametrize("setting", cases(harsh.CERTIFIED), ids=str)
def test_certificates(setting):
    shares = [harsh.check_certificates(setting, seed, setting.batch) for seed in range(3)]
    assert sum(shares) / 3 > least_share(setting)


def test_a_floor_catches_a_drop_but_not_a_short_unlucky_run():
    setting = harsh.Setting("chain", "cauchy", "float32")
    harsh_floors.require_share(setting, 0.5, 4)
    harsh_floors.require_share(setting, 1.0, 4000)
    with pytest.raises(AssertionError, match="under the floor"):
        harsh_floors.require_share(setting, 0.8, 4000)


@pytest.mark.slow
@pytest.mark.parametrize("setting", harsh.DIFFERENTIATED, ids=str)
def test_derivatives(setting):
    assert harsh.check_derivatives(setting, 0, setting.batch) > 0.85


@pytest.mark.slow
@pytest.mark.parametrize("setting", harsh_minimize.SETTINGS, ids=str)
def test_certificates_of_minimize(setting):
    share = harsh_minimize.check_certificates(setting, 0, setting.batch)
    # Without a grid, a stiff penalty or a flat loss can leave the windows too wide for the budget.
    assert share >= (0.97 if setting.on_grid else 0.65)


@pytest.mark.slow
@pytest.mark.parametrize("setting", harsh_unimodal.SETTINGS, ids=str)
def test_certificates_of_unimodal_fits(setting):
    assert harsh_unimodal.check_certificates(setting, 0, setting.batch) > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("interpolation", ["linear", "centered"])
def test_derivatives_of_curves_at_any_size(interpolation):
    setting = harsh_units.CurveSetting(interpolation)
    assert harsh_units.check_curve(setting, 0, setting.batch) > 0.2


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["poisson", "cauchy"])
def test_derivatives_of_fits_at_any_size(loss):
    setting = harsh_units.FitSetting("chain", loss)
    assert harsh_units.check_fit(setting, 0, setting.batch) > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("setting", [harsh.CERTIFIED[index] for index in (0, 3, 5, 6)], ids=str)
def test_padding_changes_no_proof(setting):
    assert harsh.check_padding(setting, 0, 100) > 0.97
