"""Progress bars from tqdm, and a map over joblib's workers."""

import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from typing import Any, TypeVar

import numpy as np

from isoate._util.findings import shown
from isoate._util.options import check_flag, is_whole
from isoate.exceptions import OptionError

_Result = TypeVar("_Result")

_DELAY = 2.0  # seconds before a bar appears, so that a quick fit prints nothing
# The most rows, summed over its tasks, that one batch handles. That is enough work to outweigh the
# cost of sending it, yet short enough that a Dask worker, which cannot be interrupted, is soon free
# after Ctrl-C.
_BATCH_ROWS = 2_000_000
# Several batches for each worker even out their loads.
_BATCHES_PER_WORKER = 8
_RETRIES = 3
_LARGE_BLOCK = 30_000_000  # bytes; glibc adapts to no block of 32 MB or more


def check_parallel_options(n_jobs: Any, progress: Any) -> None:
    """Refuse values of ``n_jobs`` and ``progress`` that joblib or tqdm would misread."""
    if n_jobs is not None and (not is_whole(n_jobs) or n_jobs == 0):
        raise OptionError(
            f"n_jobs must be a number of workers, or -1 for all cores; found {shown(n_jobs)}."
        )
    if progress is not None:
        check_flag("progress", progress)


@contextmanager
def progress_bar(total: int, label: str, progress: bool | None) -> Iterator[Callable[[int], Any]]:
    """Yield a function that advances a progress bar by a number of steps.

    With ``progress=None``, the bar appears only on a terminal or in a notebook, once the stage has
    taken two seconds, and is cleared at the end.
    """
    if progress is not None and not progress:
        yield lambda steps: None
        return
    with warnings.catch_warnings():
        # In a notebook without ipywidgets, the import warns even if no bar is ever shown.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    automatic = {"disable": None, "delay": _DELAY, "leave": False}
    with tqdm(total=total, desc=label, **({} if progress else automatic)) as bar:
        yield bar.update


def parallel_map(
    task: Callable[[int], _Result],
    count: int,
    rows_per_task: int,
    n_jobs: int | None,
    advance: Callable[[int], Any] = lambda steps: None,
) -> Generator[_Result, None, None]:
    """Yield ``task(0)`` to ``task(count - 1)`` in order, computed in batches.

    A task must derive its random numbers from its own number, so that the results do not depend on
    the batches, ``n_jobs`` or the backend. ``rows_per_task`` is a task's rough cost, which sets the
    size of a batch. ``advance`` is called with the size of each finished batch.
    """
    from joblib.parallel import get_active_backend

    # Ask the backend for the number of workers: Dask's uses its whole cluster, whatever n_jobs is.
    backend, configured = get_active_backend()
    batches = _BATCHES_PER_WORKER * max(backend.effective_n_jobs(n_jobs or configured or 1), 1)
    size = max(1, min(count // batches, _BATCH_ROWS // rows_per_task))
    finished = retries = 0
    while finished < count:
        try:
            with closing(_run_batches(task, range(finished, count), size, n_jobs)) as done:
                for batch in done:
                    finished += len(batch)
                    yield from batch
                    advance(len(batch))
        except CancelledError:
            # joblib sends the sample to one Dask worker and keeps no other copy on the cluster. If
            # that worker is lost, Dask cancels the remaining tasks, so submit them again.
            retries += 1
            if retries > _RETRIES:
                raise


def _run_batches(task: Callable[[int], Any], numbers: range, size: int, n_jobs: int | None) -> Any:
    """Yield each batch's results: as they arrive, or at the end if the backend cannot stream."""
    from joblib import Parallel, delayed
    from joblib.parallel import get_active_backend

    streams = get_active_backend()[0].supports_return_generator
    parallel = Parallel(n_jobs, batch_size=1, return_as="generator" if streams else "list")
    calls = (
        delayed(_run_batch)(task, numbers[start : start + size])
        for start in range(0, len(numbers), size)
    )
    batches = iter(parallel(calls))
    try:
        for batch in batches:  # noqa: UP028  (yield from would close it outside the filter)
            yield batch
    finally:
        with warnings.catch_warnings():
            # Closing joblib's generator early, as after Ctrl-C, warns of the cancelled tasks.
            warnings.simplefilter("ignore", UserWarning)
            if streams:
                batches.close()


def _run_batch(task: Callable[[int], _Result], numbers: range) -> list[_Result]:
    # Allocate and free one large block, which raises glibc's M_MMAP_THRESHOLD (see mallopt(3)).
    # Otherwise a new worker returns each draw's memory to the system, and loses 40% of its time.
    np.empty(_LARGE_BLOCK, dtype=np.uint8)
    return [task(number) for number in numbers]
