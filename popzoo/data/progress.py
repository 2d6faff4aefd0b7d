"""Progress on long work, on the error stream, and only once the work has proved long."""

import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from threading import Lock, Timer

from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

_PATIENCE_SECONDS = 2.0
_shown: ContextVar[bool] = ContextVar("progress", default=True)


@contextmanager
def showing(progress: bool) -> Iterator[None]:
    """Turn progress off, for all work inside, unless `progress` is true."""
    token = _shown.set(_shown.get() and progress)
    try:
        yield
    finally:
        _shown.reset(token)


@contextmanager
def task(description: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Report on one piece of work. The yielded function takes the number of steps done."""
    if not _shown.get():
        yield lambda done: None
        return
    bar = Progress(
        "{task.description}",
        *([BarColumn()] if total else []),
        TimeElapsedColumn(),
        console=Console(stderr=True, force_jupyter=False),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,  # results must not follow the bar to the error stream
        redirect_stderr=False,
    )
    job, lock = bar.add_task(f"{description} ...", total=total), Lock()
    due, display = time.monotonic() + _PATIENCE_SECONDS, None

    def report(done: int | None = None) -> None:
        nonlocal due, display
        if done is not None:
            text = f"{description}: {done:,}" + (f" of {total:,}" if total else "")
            bar.update(job, completed=done, description=text)
        with lock:
            if time.monotonic() >= due:
                draw, pause = display = display or stack.enter_context(_display(bar))
                draw()
                due = time.monotonic() + pause

    timer = Timer(_PATIENCE_SECONDS + 0.05, report)
    timer.daemon = True
    with ExitStack() as stack, showing(False):  # work within work stays quiet
        timer.start()
        try:
            yield report
        finally:
            timer.cancel()
            timer.join()
            due = float("inf")  # a thread that was interrupted may still report


def track[T](items: Iterable[T], description: str) -> Iterator[T]:
    """Iterate, showing progress."""
    with task(description, len(items) if isinstance(items, Sized) else None) as report:
        for done, item in enumerate(items, start=1):
            yield item
            report(done)


@contextmanager
def _display(bar: Progress) -> Iterator[tuple[Callable[[], None], float]]:
    """Yield what draws the bar here, and the seconds to leave between drawings."""
    if Console().is_jupyter:  # where rich's own display would need ipywidgets
        from IPython.display import DisplayHandle

        (cell := DisplayHandle()).display(bar)
        try:
            yield lambda: cell.update(bar), 0.25
        finally:
            cell.update({"text/plain": ""}, raw=True)
    elif bar.console.is_interactive:
        with bar:
            bar.console.show_cursor()  # or a process that is killed would leave it hidden
            yield bar.refresh, 0.25
    else:  # a log file gets a new line now and then
        yield lambda: bar.console.print(bar), 20
