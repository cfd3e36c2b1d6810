"""A few seeds of the harsh properties. `scripts/fuzz` runs many more."""

import pytest

import harsh
from reference import slow


def cases(settings):
    return [setting if index < 4 else slow(setting) for index, setting in enumerate(settings)]


@pytest.mark.parametrize("setting", cases(harsh.CERTIFIED), ids=str)
def test_certificates(setting):
    for seed in range(3):
        assert harsh.check_certificates(setting, seed, setting.batch) > 0.2


@pytest.mark.parametrize("setting", cases(harsh.DIFFERENTIATED), ids=str)
def test_derivatives(setting):
    assert harsh.check_derivatives(setting, 0, setting.batch) > 0.5
