"""Independent tasks on whatever joblib is set to use: local processes, or a Dask cluster."""

import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module
from itertools import islice
from numbers import Integral
from threading import Thread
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
    """Made by `workers`."""

    def __init__(self, parallel: Parallel | None, count: int) -> None:
        self._parallel, self._count = parallel, count
        self.local = parallel is None or on_this_machine()

    def during_start(self, work: Callable[[], Result], module: str) -> Result:
        """Do `work` here while the processes import what the tasks will need."""
        if self._parallel is None or not self.local:
            return work()
        imports = self._parallel(delayed(_import)(module) for _ in range(self._count))
        result = work()
        list(imports)
        return result

    def run(self, tasks: Iterable[Callable[..., Result]], *shared: object) -> Iterator[Result]:
        """The results of `task(*shared)` in order, each as soon as it is ready."""
        if self._parallel is None:
            return (task(*shared) for task in tasks)
        return self._parallel(delayed(_single_threaded)(_Sealed(task, shared)) for task in tasks)

    def run_in_waves(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        """The same, with no more tasks or results in memory than there are workers."""
        remaining = iter(tasks)
        while wave := list(islice(remaining, self._count)):
            yield from list(self.run(wave))


@contextmanager
def workers(count: int) -> Iterator[Workers]:
    if count == 1:
        yield Workers(None, 1)
        return
    # The multiprocessing backend forks, which JAX cannot survive.
    backend = "loky" if isinstance(get_active_backend()[0], BACKENDS["multiprocessing"]) else None
    pool = Parallel(count, backend, return_as="generator", batch_size=1)
    with warnings.catch_warnings(), pool:
        warnings.filterwarnings("ignore", "Sending large graph")
        # loky takes a worker that has loaded the data for one that leaks, and replaces it.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs were given")
        yield Workers(pool, count)


def side_by_side(
    first: Callable[[], Result], second: Callable[[], Result]
) -> tuple[Result, Result]:
    """The second runs in a thread. That helps where the time goes to NumPy and XLA."""
    outcome: Future[Result] = Future()

    def run() -> None:
        try:
            outcome.set_result(second())
        except Exception as error:
            outcome.set_exception(error)

    # The limit is the whole process's, so one thread must not lift it under the other.
    with one_blas_thread():
        thread = Thread(target=run, daemon=True)  # An interruption need not wait for it.
        thread.start()
        try:
            return first(), outcome.result()
        except Exception:
            thread.join()
            raise


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], n_jobs: int
) -> Iterator[Result]:
    """The results in order, with few made ahead. For work that goes to NumPy and XLA."""
    with parallel_config(backend="threading"):
        count = min(effective_n_jobs(n_jobs), _MOST_THREADS, len(items))
    with one_blas_thread():
        if count < 2:
            yield from map(work, items)
            return
        pool, waiting = ThreadPoolExecutor(count), deque[Future[Result]]()
        try:
            for item in items:
                waiting.append(pool.submit(work, item))
                if len(waiting) > count + 1:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)


def one_blas_thread() -> AbstractContextManager[object]:
    """A context. More threads gain nothing here, and change how sums round."""
    return threadpool_limits(1, user_api="blas")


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


def _import(module: str) -> None:
    import_module(module)
