"""All parallel work: joblib tasks, one BLAS thread each, and a progress bar."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from joblib import Parallel, delayed
from threadpoolctl import LibController, ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUIET_SECONDS = 2.0


@cache
def _blas_libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (loads the BLAS that numba calls)

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _BlasLimit:
    """Counts its users, as the limit is per process and threads leave in any order."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._before: list[tuple[LibController, int]] = []

    def acquire(self) -> None:
        with self._lock:
            if self._users == 0:
                self._before = [(blas, blas.num_threads) for blas in _blas_libraries()]
                for blas, _ in self._before:
                    blas.set_num_threads(1)
            self._users += 1

    def release(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for blas, threads in self._before:
                    blas.set_num_threads(threads)


_blas_limit = _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, so that ``n_jobs`` alone sets the cores in use."""
    _blas_limit.acquire()
    try:
        yield
    finally:
        _blas_limit.release()


def _run(task: Callable[[Item], Result], item: Item) -> Result:
    with one_blas_thread():
        return task(item)


def parallel_map(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int,
    *,
    threads: bool = False,
    progress: str | None = None,
) -> Iterator[Result]:
    """Yield ``task(item)`` for each item, in order, as the results arrive.

    ``threads`` is a preference, which ``joblib.parallel_config`` overrides.
    ``progress`` labels a bar that shows only on a terminal and only on long runs.
    """
    pool = Parallel(
        n_jobs=n_jobs, prefer="threads" if threads else None, return_as="generator"
    )
    # Worker threads may not change a limit that the calling thread has set.
    with one_blas_thread():
        yield from tqdm(
            pool(delayed(_run)(task, item) for item in items),
            desc=progress,
            total=len(items),
            disable=None if progress else True,
            delay=_QUIET_SECONDS,
            leave=False,
        )
