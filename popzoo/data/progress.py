"""Progress on long work, on the error stream, and only once the work has proved long."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from contextvars import ContextVar
from threading import Timer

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
    # A terminal or a notebook can redraw a line; a log file gets a new one now and then.
    redraws = sys.stderr.isatty() or "ipykernel" in sys.modules
    began, last, width = time.monotonic(), 0.0, 0

    def report(done: int | None = None) -> None:
        nonlocal last, width
        spent = time.monotonic() - began
        if spent < _PATIENCE_SECONDS or (width and spent - last < (0.25 if redraws else 20)):
            return
        count = "" if done is None else f" {done:,}" + (f" of {total:,}" if total else "")
        text = f"{description}:{count} ({spent:.0f} s)" if count else f"{description} ..."
        last, width = spent, max(width, len(text))
        print(
            f"\r{text:<{width}}" if redraws else text,
            end="" if redraws else "\n",
            file=sys.stderr,
            flush=True,
        )

    timer = Timer(_PATIENCE_SECONDS + 0.05, report)
    timer.daemon = True
    timer.start()
    token = _shown.set(False)  # work within work stays quiet
    try:
        yield report
    finally:
        _shown.reset(token)
        timer.cancel()
        timer.join()
        if width and redraws:
            print("\r" + " " * width, end="\r", file=sys.stderr, flush=True)


def track[T](items: Iterable[T], description: str) -> Iterator[T]:
    """Iterate, showing progress."""
    with task(description, len(items) if isinstance(items, Sized) else None) as report:
        for done, item in enumerate(items, start=1):
            yield item
            report(done)
