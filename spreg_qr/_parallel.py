"""All parallel work: joblib tasks, one BLAS thread each, and progress bars."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import TypeVar

from joblib import Parallel, delayed, effective_n_jobs, wrap_non_picklable_objects
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUIET_SECONDS = 2.0
# Enough that a worker seldom waits for the slowest, few enough to report progress.
_TASKS_PER_WORKER = 4

_blas_lock = threading.Lock()
_in_task = ContextVar("in_task", default=False)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that numba calls)

    return ThreadpoolController().select(user_api="blas")


def _threaded_blas() -> list[str]:
    return [b.filepath for b in _blas().lib_controllers if (b.num_threads or 1) > 1]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, so that ``n_jobs`` alone sets the cores in use.

    Some libraries' limit is per thread, and OpenBLAS's is per process but can be lifted
    only by the thread that set it. So a thread restores what it changed, and no more.
    """
    limit = _limit_blas() if _threaded_blas() else None
    try:
        yield
    finally:
        if limit:
            with _blas_lock:
                limit.close()


def _limit_blas() -> ExitStack:
    limit = ExitStack()
    with _blas_lock:
        threaded = _threaded_blas()
        limit.enter_context(_blas().select(filepath=threaded).limit(limits=1))
        if _threaded_blas() == threaded:
            # Another thread has control, and may have changed the value by the end.
            limit.close()
    return limit


def _run(task: Callable[[Item], Result], item: Item) -> Result:
    token = _in_task.set(True)
    try:
        with one_blas_thread():
            return task(item)
    finally:
        _in_task.reset(token)


@contextmanager
def progress_counter(
    label: str | None, unit: str = "points"
) -> Iterator[Callable[[int], object]]:
    """Yield a function that adds to a count of work whose total is not known.

    The count shows once the work has run for a while, on a terminal or in a notebook.
    It is silent with no ``label``, and in a task of `parallel_map`, which has a bar.
    """
    if not label or _in_task.get() or not _is_watched():
        yield lambda _: None
        return
    with tqdm(desc=label, unit=f" {unit}", delay=_QUIET_SECONDS, leave=False) as bar:
        yield bar.update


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
    ``progress`` labels a bar that shows on long runs, on a terminal or in a notebook.
    """
    threads = threads or (n_jobs != 1 and not _can_start_processes())
    calls = [partial(_run, task, item) for item in items]
    # Worker threads may not change a limit that the calling thread has set.
    with one_blas_thread():
        results = _results(calls, n_jobs, "threads" if threads else None)
        if progress and _is_watched():
            results = tqdm(
                results, progress, len(calls), delay=_QUIET_SECONDS, leave=False
            )
        yield from results


def _results(
    calls: Sequence[Callable[[], Result]], n_jobs: int, prefer: str | None
) -> Iterator[Result]:
    try:
        pool = Parallel(n_jobs=n_jobs, prefer=prefer, return_as="generator")
    except ValueError:
        return _in_rounds(calls, n_jobs)
    return pool(delayed(call)() for call in calls)


def _in_rounds(calls: Sequence[Callable[[], Result]], n_jobs: int) -> Iterator[Result]:
    """For a backend like multiprocessing, which has no generator or cloudpickle."""
    size = _TASKS_PER_WORKER * effective_n_jobs(n_jobs)
    with Parallel(n_jobs=n_jobs) as pool:
        for start in range(0, len(calls), size):
            yield from pool(
                delayed(wrap_non_picklable_objects(call, keep_wrapper=False))()
                for call in calls[start : start + size]
            )


def _can_start_processes() -> bool:
    """joblib flushes both streams as it starts a worker, and fails without them."""
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except (AttributeError, ValueError, OSError):
        return False
    return True


def _is_watched() -> bool:
    # A notebook's stream is no terminal, but it redraws a line as one does.
    if any(c.__module__.startswith("ipykernel.") for c in type(sys.stderr).__mro__):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        # pythonw has no stderr, a GIS console's may lack isatty, and it may be closed.
        return False
