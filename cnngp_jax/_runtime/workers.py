"""Independent tasks in threads, in local processes, or on joblib's Dask cluster."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from itertools import islice
from numbers import Integral
from threading import RLock, Thread
from typing import TypeVar

import cloudpickle
from joblib import Parallel, delayed, effective_n_jobs, parallel_config
from joblib.parallel import BACKENDS, get_active_backend
from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

# Starting a worker process takes about this long.
_START_SECONDS = 8.0
_MOST_THREADS = 4  # More would mostly wait for the interpreter, and each holds its own arrays.
_LOCAL_BACKENDS = ("loky", "multiprocessing", "threading", "sequential")
_JOBS = ContextVar("jobs", default=1)


def on_this_machine() -> bool:
    local = tuple(BACKENDS[name] for name in _LOCAL_BACKENDS if name in BACKENDS)
    return isinstance(get_active_backend()[0], local)


def require_jobs(n_jobs: object) -> int:
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}.")
    return int(n_jobs)


def count_workers(n_jobs: int, n_tasks: int, task_seconds: float = float("inf")) -> int:
    """With `n_jobs` at -1, local processes are started only where that saves time."""
    if n_jobs == 1 or n_tasks < 2:
        return 1
    if n_jobs == -1 and on_this_machine() and task_seconds * (n_tasks - 1) < _START_SECONDS:
        return 1
    return min(n_tasks, effective_n_jobs(n_jobs))


class Workers:
    """One task after another, here."""

    count, local = 1, True

    def run(self, tasks: Iterable[Callable[..., Result]], *shared: object) -> Iterator[Result]:
        """The results of `task(*shared)` in order, each as soon as it is ready."""
        return (task(*shared) for task in tasks)

    def run_in_waves(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        """The same, with no more tasks or results in memory than there are workers."""
        remaining = iter(tasks)
        while wave := list(islice(remaining, self.count)):
            yield from list(self.run(wave))


class _Threads(Workers):
    def __init__(self, pool: ThreadPoolExecutor, count: int) -> None:
        self._pool, self.count = pool, count

    def run(self, tasks: Iterable[Callable[..., Result]], *shared: object) -> Iterator[Result]:
        return self._pool.map(lambda task: task(*shared), tasks)

    def run_in_waves(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        """One task waits in line, so that no thread idles while a result is used."""
        waiting = deque[Future[Result]]()
        for task in tasks:
            waiting.append(self._pool.submit(task))
            if len(waiting) > self.count + 1:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


class _Processes(Workers):
    def __init__(self, parallel: Parallel, count: int) -> None:
        self._parallel, self.count, self.local = parallel, count, on_this_machine()

    def run(self, tasks: Iterable[Callable[..., Result]], *shared: object) -> Iterator[Result]:
        return self._parallel(delayed(_single_threaded)(_Sealed(task, shared)) for task in tasks)


@contextmanager
def workers(count: int) -> Iterator[Workers]:
    """Processes, on this machine or a cluster."""
    if count == 1:
        yield Workers()
        return
    # The multiprocessing backend forks, which JAX cannot survive.
    backend = "loky" if isinstance(get_active_backend()[0], BACKENDS["multiprocessing"]) else None
    pool = Parallel(count, backend, return_as="generator", batch_size=1)
    with warnings.catch_warnings(), pool:
        warnings.filterwarnings("ignore", "Sending large graph")
        # loky takes a worker that has loaded the data for one that leaks, and replaces it.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
        yield _Processes(pool, count)


@contextmanager
def threads(count: int) -> Iterator[Workers]:
    """For work that goes to NumPy and XLA. Threads start at once, and share the model's arrays."""
    with one_blas_thread():
        if count < 2:
            yield Workers()
            return
        pool = ThreadPoolExecutor(count)
        try:
            yield _Threads(pool, count)
        finally:
            pool.shutdown(cancel_futures=True)


def threads_or_cluster(count: int) -> AbstractContextManager[Workers]:
    return threads(count) if on_this_machine() else workers(count)


def side_by_side(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """The second runs in a thread. That helps where the time goes to NumPy and XLA."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(second())
        except Exception as error:
            outcome.set_exception(error)

    with one_blas_thread():
        thread = Thread(target=run, daemon=True)  # An interruption need not wait for it.
        thread.start()
        try:
            return first(), outcome.result()
        except Exception:
            thread.join()
            raise


def both(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """Side by side, if the context of `sharing_out` has a core to spare."""
    spare = count_threads(_JOBS.get()) > 1
    return side_by_side(first, second) if spare else (first(), second())


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], n_jobs: int
) -> Iterator[Result]:
    """The results in order, with few made ahead. For work that goes to NumPy and XLA."""
    with threads(count_threads(n_jobs, len(items))) as pool:
        yield from pool.run_in_waves(partial(work, item) for item in items)


def count_threads(n_jobs: int, n_tasks: int = _MOST_THREADS) -> int:
    with parallel_config(backend="threading"):
        return max(1, min(effective_n_jobs(n_jobs), _MOST_THREADS, n_tasks))


@contextmanager
def sharing_out(n_jobs: int) -> Iterator[None]:
    """In this context `shared_out` has threads. Those threads themselves have no more."""
    token = _JOBS.set(n_jobs)
    try:
        with one_blas_thread():
            yield
    finally:
        _JOBS.reset(token)


def shared_out(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map`, for numerics that know nothing of the user's `n_jobs`."""
    jobs = _JOBS.get()
    return map(work, items) if jobs == 1 or len(items) < 2 else in_threads(work, items, jobs)


class _OneBlasThread:
    """The limit is the whole process's. Threads and generators leave it in any order."""

    def __init__(self) -> None:
        self._lock, self._users, self._limit = RLock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(threadpool_limits(1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_ONE_BLAS_THREAD = _OneBlasThread()


def one_blas_thread() -> AbstractContextManager[None]:
    """More threads gain nothing here, and change how sums round."""
    return _ONE_BLAS_THREAD


class _Sealed:
    """Hides a task's own arrays from joblib, which would keep each in shared memory to the end.

    It has slots because joblib scatters what it can weakly refer to, and Dask loses that with a
    killed worker.
    """

    __slots__ = ("shared", "task")

    def __init__(self, task: Callable[..., object], shared: tuple[object, ...]) -> None:
        self.task, self.shared = task, shared

    def __reduce__(self) -> tuple[object, ...]:
        return _unsealed, (cloudpickle.dumps(self.task), self.shared)


def _unsealed(task: bytes, shared: tuple[object, ...]) -> _Sealed:
    return _Sealed(cloudpickle.loads(task), shared)


def _single_threaded(sealed: _Sealed) -> object:
    with one_blas_thread():
        return sealed.task(*sealed.shared)
