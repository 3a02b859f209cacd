"""Run long work: show how far it has come, and share it among joblib's workers."""

import functools
import inspect
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

import numpy as np

from isoate._util.findings import shown
from isoate._util.options import check_flag, is_whole
from isoate.exceptions import OptionError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_PATIENCE = 2.0  # seconds of silence before a person wonders whether anything is happening
_TICK = 0.25  # seconds between two states of the line
# A batch handles about this many rows: enough to outweigh its dispatch, and little enough
# that a worker which cannot be killed is soon free after Ctrl-C.
_BATCH_ROWS = 2_000_000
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


@dataclass
class _Stage:
    """A part of a call whose steps can be counted."""

    label: str
    total: int
    done: int = 0
    start: float = field(default_factory=time.monotonic)

    def advance(self, steps: int) -> None:
        self.done += steps


_stages: ContextVar[list[_Stage] | None] = ContextVar("stages", default=None)
"""The stages under way in the user's call, the outermost first. None outside a call."""


def shows_progress(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Keep a person who waits for a call informed, unless its ``progress`` says otherwise.

    The clock runs for the whole call, since a long wait may be made of many short stages.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def watched(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if _stages.get() is not None:  # a step of another call, which has the line
            return function(*args, **kwargs)
        progress = signature.bind_partial(*args, **kwargs).arguments.get("progress")
        is_seen = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
        with _one_call(has_line=progress is None and is_seen):
            return function(*args, **kwargs)

    return watched


@contextmanager
def _one_call(has_line: bool) -> Iterator[None]:
    stages: list[_Stage] = []
    ended = threading.Event()
    writer = threading.Thread(target=_keep_line, args=(stages, ended), daemon=True)
    token = _stages.set(stages)
    try:
        if has_line:
            writer.start()
        yield
    finally:
        _stages.reset(token)
        ended.set()
        if writer.is_alive():
            writer.join()


def _keep_line(stages: list[_Stage], ended: threading.Event) -> None:
    """Rewrite one line until the call has ended, and then clear it."""
    start = time.monotonic()
    if ended.wait(_PATIENCE):
        return
    from tqdm import tqdm

    # With the cursor at the start of the line, a warning overwrites it.
    with tqdm(bar_format="{desc}\r", leave=False) as line:
        while not ended.is_set():
            now = time.monotonic()
            text = f"Working: {tqdm.format_interval(now - start)}"
            for stage in stages[:1]:  # a copy, since the call may end its stage at any moment
                elapsed = now - stage.start
                text = tqdm.format_meter(stage.done, stage.total, elapsed, prefix=stage.label)
            line.set_description_str(text)
            ended.wait(_TICK)


@contextmanager
def progress_bar(total: int, label: str, progress: bool | None) -> Iterator[Callable[[int], Any]]:
    """Yield a function that counts a stage's steps: on a bar if asked, else on the call's line."""
    stages = _stages.get()
    if progress:
        from tqdm import tqdm

        with tqdm(total=total, desc=label) as bar:
            yield bar.update
    elif progress is None and stages is not None:
        stages.append(stage := _Stage(label, total))
        try:
            yield stage.advance
        finally:
            stages.pop()
    else:
        yield lambda steps: None


def parallel_map(
    task: Callable[[int], _Result],
    count: int,
    rows_per_task: int,
    n_jobs: int | None,
    advance: Callable[[int], Any] = int,
) -> Generator[_Result, None, None]:
    """Yield ``task(0)`` to ``task(count - 1)``, computed in batches."""
    from joblib.parallel import get_active_backend

    # The backend is asked, since Dask's uses every thread of its cluster whatever n_jobs is.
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
    # Until it has freed one large block, glibc hands each draw's memory back to the system, which
    # costs a new worker 40% of its time. See M_MMAP_THRESHOLD in mallopt(3).
    np.empty(_LARGE_BLOCK, dtype=np.uint8)
    with _one_call(has_line=False):  # the user's process has the line
        return [task(number) for number in numbers]
