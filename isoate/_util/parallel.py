"""Map a function over numbered tasks, on whichever joblib backend is active."""

import sys
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from typing import Any, TypeVar

from isoate._util.findings import shown
from isoate._util.options import check_flag, is_whole
from isoate.exceptions import OptionError

_Result = TypeVar("_Result")

# A batch handles about this many rows: enough to outweigh its dispatch, and little enough
# that a worker which cannot be killed is soon free after Ctrl-C.
_BATCH_ROWS = 2_000_000
_BATCHES_PER_WORKER = 8
_RETRIES = 3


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
    """Yield a function that advances a bar. By default, only a person who waits sees it."""
    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    if not (watched if progress is None else progress):
        yield int
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, delay=0 if progress else 2, leave=bool(progress)) as bar:
        yield bar.update


def parallel_map(
    task: Callable[[int], _Result],
    count: int,
    rows_per_task: int,
    n_jobs: int | None,
    advance: Callable[[int], Any] = int,
) -> Generator[_Result, None, None]:
    """Yield ``task(0)`` to ``task(count - 1)``, computed in batches."""
    from joblib import effective_n_jobs

    batches = _BATCHES_PER_WORKER * effective_n_jobs(n_jobs)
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
            # Dask cancels the tasks whose data were only on a worker that has gone.
            retries += 1
            if retries > _RETRIES:
                raise


def _run_batches(task: Callable[[int], Any], numbers: range, size: int, n_jobs: int | None) -> Any:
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
            # After Ctrl-C, joblib would advise making use of the tasks that it cancels.
            warnings.simplefilter("ignore", UserWarning)
            getattr(batches, "close", int)()


def _run_batch(task: Callable[[int], _Result], numbers: range) -> list[_Result]:
    return [task(number) for number in numbers]
