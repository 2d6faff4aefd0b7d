"""Ctrl-C that always works.

Python raises KeyboardInterrupt only between its own instructions, so a compiler or a factorisation
can put it off for a long time, and a callback from C can swallow it. A second thread therefore
hears the signal too, and ends the process if it has not unwound within a moment.
"""

import glob
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NoReturn

_GRACE_SECONDS = 2.0
_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_leaving = threading.Lock()
heard = 0  # the number of the signal that asked the process to end


def watch(outputs: Callable[[], Iterable[str | None]]) -> None:
    """Make SIGINT and SIGTERM end this process. `outputs` names the files being written."""

    def stop(number: int, frame: object) -> None:
        global heard
        # A second Ctrl-C must not cut the cleaning up short.
        first, heard = not heard, number
        if first:
            raise KeyboardInterrupt

    def wait() -> None:
        while (number := reader.recv(1)[0]) not in _SIGNALS:
            continue
        time.sleep(_GRACE_SECONDS)
        leave(number, outputs())

    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())
    for number in _SIGNALS:
        if signal.getsignal(number) is not signal.SIG_IGN:  # as a shell asks for a background job
            signal.signal(number, stop)
    threading.Thread(target=wait, daemon=True).start()


def leave(number: int, outputs: Iterable[str | None]) -> NoReturn:
    """End the workers, remove unfinished files, and exit without waiting for other threads."""
    from multiprocessing import active_children, util

    _leaving.acquire()
    try:
        for child in active_children():
            child.kill()
        for name in filter(None, outputs):
            path = Path(name).expanduser().resolve()
            for scratch in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
                scratch.unlink(missing_ok=True)
        print("\npopzoo: interrupted.", file=sys.stderr, flush=True)
        # Release the workers' semaphores, as a normal exit would, or Python reports a leak.
        util._run_finalizers(0)  # type: ignore[attr-defined]
    finally:
        os._exit(128 + number)
