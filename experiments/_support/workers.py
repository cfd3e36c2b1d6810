"""Processes for smoke runs. Those are nearly all compilation, which keeps only one core busy."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import TypeVar

import jax
from tqdm import tqdm

_T = TypeVar("_T")

# XLA's older code generator takes half the time.
_EMITTERS = "xla_cpu_use_fusion_emitters"


@contextmanager
def _quick_environment() -> Iterator[None]:
    """What a new process must find before it imports JAX and tqdm."""
    # Several progress bars would overwrite each other.
    before, settings = (
        os.environ.copy(),
        {"TQDM_DISABLE": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
    )
    # A process aborts on a flag that XLA does not know, so this one tries it first.
    with suppress(Exception):
        jax.jit(lambda: None).lower().compile({_EMITTERS: False})
        settings["XLA_FLAGS"] = f"--{_EMITTERS}=false {before.get('XLA_FLAGS', '')}"
    os.environ.update(settings)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _prepare() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Its own lock is a semaphore, which a stopped worker would leak.
    tqdm.set_lock(threading.RLock())
    # Tracing makes many objects that live long.
    gc.set_threshold(100_000)


def unordered(jobs: Iterable[Callable[[], _T]], count: int) -> Iterator[_T]:
    """Each job's result as it ends. An error or an interruption stops the others."""
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _prepare) as pool:
        try:
            with _quick_environment():
                futures = [pool.submit(job) for job in jobs]
            for future in as_completed(futures):
                yield future.result()
        except BrokenProcessPool:
            raise ChildProcessError(
                "A worker was killed, perhaps for want of memory. Run again with --workers=1."
            ) from None
        finally:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()
