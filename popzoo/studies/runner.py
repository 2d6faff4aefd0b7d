"""Running tasks on Dask, or in this process, and storing each result as it arrives."""

from __future__ import annotations

import logging
import secrets
import sys
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from itertools import islice
from typing import TYPE_CHECKING, Any, Protocol

from popzoo.data import progress as progresses
from popzoo.inference.errors import ModelError, check_whole
from popzoo.inference.parallel import using
from popzoo.studies.outcomes import spoilt

if TYPE_CHECKING:
    from distributed import Client

    from popzoo.studies.folder import Folder, Record

type Tasks = Callable[[str], Any]  # stays at home, and makes a key's task only when it is due

_LOOPBACK = "127.0.0.1"
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# PyTensor's caches and Python's warning filters belong to the process, not to a thread.
_one_at_a_time = threading.RLock()


class Job(Protocol):
    """The part of a run that goes to the workers. A task is whatever else one call needs."""

    def blank(self, task: Any, /) -> Record:
        """Return the record of a task whose fits have given nothing."""

    def __call__(self, task: Any, /) -> Record:
        """Do one task. A fit's exception belongs in the record."""


def check_cluster(workers: Any, scheduler: Any) -> None:
    """Refuse a request for workers that cannot be met, before anything is written."""
    if workers is not None:
        check_whole("workers", workers, 0, 1024)
        if scheduler is not None:
            raise ModelError("workers= sizes a local cluster. With scheduler=, leave it out.")
    if not (scheduler is None or isinstance(scheduler, str) or hasattr(scheduler, "submit")):
        raise ModelError(
            "scheduler must be an address, such as 'tcp://host:8786', or a distributed.Client; "
            f"got {scheduler!r}."
        )


def run(
    job: Job,
    keys: Sequence[str],
    tasks: Tasks,
    folder: Folder,
    workers: int | None,
    scheduler: Any,
    progress: bool,
) -> None:
    """Do the tasks that the folder lacks."""
    due = [key for key in keys if not folder.is_done(key)]
    if not due:
        return
    with ExitStack() as stack:
        stack.enter_context(progresses.showing(progress))
        report = stack.enter_context(progresses.task("Data sets fitted", len(keys)))
        if workers == 0:
            results: Iterable[tuple[str, Record]] = ((k, _perform(job, tasks(k))) for k in due)
        else:
            payload = _pack(job)
            client = stack.enter_context(_connect(scheduler, workers, len(due)))
            results = _distribute(client, job, payload, due, tasks, stack)
        for done, (key, record) in enumerate(results, len(keys) - len(due) + 1):
            folder.write(key, record)
            report(done)


@contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    """Start single-threaded worker processes that only this machine can reach."""
    import dask
    from distributed import Client, LocalCluster

    settings = {
        # A long factorisation can hold the interpreter's lock, and so delay a heartbeat.
        "distributed.scheduler.worker-ttl": None,
        "distributed.scheduler.allowed-failures": 1,
        "distributed.worker.profile.enabled": False,
        # Dask would otherwise set these in the user's own process as well.
        "distributed.nanny.pre-spawn-environ": {},
        "distributed.nanny.environ": dict.fromkeys(_THREAD_VARIABLES, "1"),
    }
    with (
        dask.config.set(settings),
        _main_hidden(),
        tempfile.TemporaryDirectory(prefix="popzoo-", ignore_cleanup_errors=True) as scratch,
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=_LOOPBACK,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"},
            # Near a limit Dask pauses a worker until it spills data, and ours hold none.
            memory_limit=0,
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def _connect(scheduler: Any, workers: int | None, tasks: int) -> Iterator[Client]:
    from dask.system import CPU_COUNT
    from distributed import Client

    if scheduler is None:
        with local_cluster(min(int(workers or CPU_COUNT), tasks)) as client:
            yield client
    elif isinstance(scheduler, str):
        try:
            client = Client(scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ModelError(
                f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask "
                "scheduler`, or leave scheduler= out to run on this machine."
            ) from error
        with client:
            yield client
    else:
        yield scheduler


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep new processes from running the user's script, which need not guard its top level."""
    main = vars(sys.modules["__main__"])
    hidden: dict[str, Any] = {
        name: main.pop(name) for name in ("__file__", "__spec__") if name in main
    }
    main["__spec__"] = None
    try:
        yield
    finally:
        main.update(hidden)


def _distribute(
    client: Client, job: Job, payload: bytes, keys: list[str], tasks: Tasks, stack: ExitStack
) -> Iterator[tuple[str, Record]]:
    """Keep only a few tasks in flight, so that memory does not grow with their number."""
    from distributed import KilledWorker, as_completed

    run_name = secrets.token_hex(4)
    flying: dict[Any, str] = {}
    stack.callback(lambda: client.cancel(list(flying)) if flying else None)

    def submit(key: str, name: str) -> Any:
        future = client.submit(_work, payload, _pack(tasks(key)), key=f"{name}-{run_name}-{key}")
        flying[future] = key
        return future

    waiting, suspects, finished = iter(keys), [], as_completed(loop=client.loop)
    while True:
        room = 2 * max(sum(client.nthreads().values()), 1) - len(flying)
        finished.update([submit(key, "fit") for key in islice(waiting, max(room, 0))])
        if not flying:
            break
        future = next(finished)
        key = flying.pop(future)
        try:
            yield key, future.result()
        except KilledWorker:
            suspects.append(key)
    # Dask blames every task that a dying worker held. Alone, only the guilty one dies again.
    for key in suspects:
        try:
            record = submit(key, "refit").result()
        except KilledWorker:
            record = job.blank(tasks(key))
            error = MemoryError("this fit's worker died each time, most likely for lack of memory.")
            record["fits"] = [fit | spoilt(error) for fit in record["fits"]]
        flying.clear()
        yield key, record


def _pack(value: Any) -> bytes:
    """Serialise for the journey to a worker. Nothing pickled is ever stored."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ModelError(
            f"The study cannot be sent to the workers ({error}). Keep open files and connections "
            "out of its functions, or run it in this process with workers=0."
        ) from error


@lru_cache(maxsize=1)
def _unpack_job(payload: bytes) -> Job:
    import cloudpickle

    return cloudpickle.loads(payload)


def _work(payload: bytes, task: bytes) -> Record:
    import cloudpickle

    return _perform(_unpack_job(payload), cloudpickle.loads(task))


def _perform(job: Job, task: Any) -> Record:
    """Do a task on one BLAS thread: sums in another order would give other last digits."""
    with _one_at_a_time, _thread_pools().limit(limits=1), using(1), progresses.showing(False):
        return job(task)


@lru_cache(maxsize=1)
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy brings its own BLAS, which must be loaded to be seen)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
