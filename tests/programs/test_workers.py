"""The processes of a smoke run end with it, however it ends."""

import functools
import multiprocessing
import os
import time

import pytest

from experiments._support import workers


def test_workers_have_their_own_settings():
    before = dict(os.environ)
    jobs = [functools.partial(os.getenv, "JAX_DISABLE_MOST_OPTIMIZATIONS"), str]
    assert sorted(workers.unordered(jobs, 1)) == ["", "1"]
    assert dict(os.environ) == before


@pytest.mark.slow
@pytest.mark.parametrize(
    ("job", "error", "message"),
    [
        (functools.partial(int, "many"), ValueError, "many"),
        (functools.partial(os._exit, 1), ChildProcessError, "--workers=1"),
    ],
)
def test_a_failure_stops_the_other_jobs(job, error, message):
    with pytest.raises(error, match=message):
        list(workers.unordered([job, functools.partial(time.sleep, 3600)], 1))
    assert not multiprocessing.active_children()
