"""Running tasks here, on local cores, or on any executor."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

from pyhf_response.base.errors import ResponseError
from pyhf_response.base.extras import need

_T = TypeVar("_T")
_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL")}
# By the names of loky's and Dask's exceptions, so that neither has to be imported.
_WORKER_FAULTS = {
    "TerminatedWorkerError": "a worker died, most likely for lack of memory. Use fewer workers.",
    "KilledWorker": "workers died again and again on one task. Give them more memory.",
    "BrokenProcessPool": "a worker could not load its task. Make your functions importable there.",
}


def _serve(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def pool(workers: int, executor: Executor | None) -> Iterator[Executor | None]:
    """The given executor, else a pool of local processes, or None for one worker."""
    if workers < 1:
        raise ResponseError(f"workers is {workers}. Give 1 or more.")
    if executor is not None or workers == 1:
        yield executor
        return
    # loky sends lambdas and functions of a script, and needs no `if __name__ == "__main__"`.
    from loky import ProcessPoolExecutor

    own = ProcessPoolExecutor(workers, initializer=_serve, initargs=(os.getpid(),), env=_ONE_THREAD)
    try:
        yield own
    finally:
        own.shutdown(wait=True, kill_workers=True)


@contextmanager
def cluster(address: str | None) -> Iterator[Executor | None]:
    """An executor on the Dask scheduler at `address`, if there is one."""
    if address is None:
        yield None
        return
    distributed = need("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ResponseError(
            f"no Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        yield client.get_executor(pure=False)


def in_order(
    executor: Executor | None, tasks: Iterable[Callable[[], _T]], ahead: int
) -> Iterator[_T]:
    """The tasks' results in their order, with at most `ahead` of them submitted and unread."""
    if executor is None:
        yield from (task() for task in tasks)
        return
    pending: deque[Future[_T]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(task))
            if len(pending) >= ahead:
                yield _result(pending)
        while pending:
            yield _result(pending)
    finally:
        if not type(executor).__module__.startswith("loky"):  # its workers are killed instead
            for future in pending:
                future.cancel()


def _result(pending: deque[Future[_T]]) -> _T:
    try:
        result = pending[0].result()
    except Exception as error:
        if type(error).__name__ not in _WORKER_FAULTS:
            raise
        raise ResponseError(_WORKER_FAULTS[type(error).__name__]) from None
    pending.popleft()
    return result


def progress_bar(total: int | None, unit: str) -> Any:
    """A bar on standard error, shown on a terminal once the work has taken half a second."""
    from tqdm import tqdm

    return tqdm(total=total, unit=f" {unit}", delay=0.5, leave=False, disable=None)
