"""Run a task once for each resample: here, in worker processes, or on a Dask cluster.

Each resample has a random stream of its own and one BLAS thread, so the answers do not depend on who computes them.
"""

from __future__ import annotations

import logging
import signal
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from posdsl.backends.quiet import quietly
from posdsl.grammar.diagnostics import CertificateError, PosdslError, SpecError
from posdsl.results.simulation import whole_number
from posdsl.runtime.progress import notices, track
from posdsl.runtime.threads import one_thread

Answer = TypeVar("Answer")
Task = Callable[[np.random.Generator], Answer]

MOST_RESAMPLES = 1_000_000
_BATCHES = 50  # at least, so that the bar moves and the workers end together
_CONNECTING = 10  # seconds
_WITHOUT_WORKERS = 60  # seconds that a cluster is given to start one
_POLL = 1  # seconds between looks at whether a cluster still has workers
_RESTARTS = 2  # of dead worker processes in a row, with no batch finished in between


@dataclass(frozen=True)
class Outcomes(Generic[Answer]):
    """The answers in order, how many resamples failed for each cause, and whether no failure leaves a question open."""

    answers: list[Answer]
    failures: dict[str, int]
    is_proved: bool

    @property
    def failed(self) -> int:
        return sum(self.failures.values())

    def notes(self) -> list[str]:
        if not self.failures:
            return []
        count = f"{self.failed:,} of {self.failed + len(self.answers):,} resamples had no certified estimate"
        rest = ", and the figures rest on the others" * bool(self.answers)
        return [f"{count}{rest}. Most often {next(iter(self.failures))}."]


@dataclass(frozen=True)
class Workers:
    resamples: int
    seed: int = 0
    jobs: int = 1
    scheduler: Any = None

    def __post_init__(self) -> None:
        if whole_number(self.resamples, "resamples", 1) > MOST_RESAMPLES:
            raise SpecError(f"the limit is {MOST_RESAMPLES:,} resamples")
        whole_number(self.seed, "the seed", 0)
        if self.jobs != -1:
            whole_number(self.jobs, "jobs, unless it is -1 for every core,", 1)

    def run(self, task: Task[Answer], description: str) -> Outcomes[Answer]:
        count, seed = int(self.resamples), int(self.seed)
        parts = min(count, max(_BATCHES, 4 * int(self.jobs), count // 200))
        batches = [part.tolist() for part in np.array_split(np.arange(count), parts)]
        if self.scheduler is not None:
            results = _on_cluster(task, seed, batches, self.scheduler)
        elif self.jobs != 1:
            results = _in_processes(task, seed, batches, int(self.jobs))
        else:
            results = (_batch(task, seed, batch) for batch in batches)
        with closing(results):
            outcomes = list(track((outcome for batch in results for outcome in batch), count, description))
        failed = [outcome for outcome in outcomes if isinstance(outcome, _Failure)]
        failures = Counter(failure.cause for failure in failed).most_common()
        answers = [outcome for outcome in outcomes if not isinstance(outcome, _Failure)]
        return Outcomes(answers, dict(failures), not any(failure.is_open for failure in failed))


@dataclass(frozen=True)
class _Failure:
    cause: str
    is_open: bool


def _batch(task: Task[Any], seed: int, indices: Sequence[int]) -> list[Any]:
    outcomes = []
    with one_thread(), one_thread():  # twice, so that not even a large step gets more
        for index in indices:
            try:
                outcomes.append(task(np.random.default_rng([seed, index])))
            except PosdslError as error:
                outcomes.append(_Failure(error.cause, isinstance(error, CertificateError)))
    return outcomes


@contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes started in this block ignore Ctrl-C, so that only their parent answers it, by stopping them."""
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is None:
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _in_processes(task: Task[Any], seed: int, batches: list[list[int]], jobs: int) -> Any:
    import joblib

    jobs = min(joblib.cpu_count() if jobs == -1 else jobs, len(batches))
    finished, deaths = 0, 0
    while finished < len(batches):
        with joblib.parallel_config("loky", inner_max_num_threads=1):
            parallel = joblib.Parallel(jobs, return_as="generator", max_nbytes=None, batch_size=1)
        results = None
        try:
            with _deaf_children():
                results = parallel(joblib.delayed(_batch)(task, seed, batch) for batch in batches[finished:])
            for outcomes in results:
                finished, deaths = finished + 1, 0
                yield outcomes
        except BrokenExecutor:
            if (deaths := deaths + 1) > _RESTARTS:
                advice = "The system may be killing them for want of memory. Use fewer jobs, or only one."
                raise PosdslError(f"worker processes died {deaths} times in a row", advice=advice) from None
            notices.info("A worker process died. Its resamples are run again, so the answer is the same.")
        finally:
            if results is not None:
                with quietly():  # joblib warns that tasks were cancelled, on an interrupt
                    results.close()


def _on_cluster(task: Task[Any], seed: int, batches: list[list[int]], scheduler: Any) -> Any:
    try:
        import cloudpickle
        from distributed import Client, KilledWorker
    except ImportError:
        raise SpecError("a scheduler needs Dask", advice="Install the extra: pip install 'posdsl[dask]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        advice = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        raise SpecError(f"the Dask scheduler {scheduler} cannot be reached: {error}", advice=advice) from None
    with _without_cancellations(), client:
        try:
            _await_worker(client, f"the Dask scheduler {scheduler} has no workers")
            # As bytes, so that threads share nothing; and as a task, which the scheduler repeats if its worker dies.
            with quietly():  # Dask advises scattering large data, but those would be lost with their worker
                packed = client.submit(bytes, cloudpickle.dumps(task), pure=False)
            for future in [client.submit(_packed_batch, packed, seed, batch, pure=False) for batch in batches]:
                while not _ends_soon(future):
                    _await_worker(client, f"the Dask scheduler {scheduler} has lost all its workers")
                yield future.result()
        except KilledWorker:
            advice = "They may be short of memory: see their logs, and raise --memory-limit of `dask worker`."
            raise PosdslError("each Dask worker that tried one of the resamples died", advice=advice) from None
        except (CancelledError, OSError):
            advice = "See its log, and run again once it is back."
            raise PosdslError(
                f"the Dask scheduler {scheduler} was lost, or cancelled the work", advice=advice
            ) from None
        except ImportError as error:
            advice = "Install the same version of posdsl on every worker."
            raise PosdslError(f"a Dask worker cannot load the task: {error}", advice=advice) from None


@contextmanager
def _without_cancellations() -> Iterator[None]:
    """A client that is closed while it looks for a lost scheduler logs a traceback, which adds nothing to our error."""
    from asyncio import CancelledError as Cancelled

    def is_news(record: logging.LogRecord) -> bool:
        return not (record.exc_info and isinstance(record.exc_info[1], Cancelled))

    logger = logging.getLogger("distributed.client")
    logger.addFilter(is_news)
    try:
        yield
    finally:
        logger.removeFilter(is_news)


def _ends_soon(future: Any) -> bool:
    with suppress(TimeoutError):
        future.exception(timeout=_POLL)
    return future.done()


def _await_worker(client: Any, cause: str) -> None:
    deadline = time.monotonic() + _WITHOUT_WORKERS
    while client.status == "running":
        if client.nthreads():
            return
        if time.monotonic() > deadline:
            raise SpecError(cause, advice="Start `dask worker`.")
        time.sleep(_POLL / 10)
    raise ConnectionError


def _packed_batch(packed: bytes, seed: int, indices: Sequence[int]) -> list[Any]:
    import pickle

    return _batch(pickle.loads(packed), seed, indices)
