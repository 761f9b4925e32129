"""Run a task once for each resample: here, in worker processes, or on a Dask cluster.

Each resample has a random stream of its own and one BLAS thread, so the answers do not depend on who computes them.
"""

from __future__ import annotations

import signal
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from posdsl.grammar.diagnostics import PosdslError, SpecError
from posdsl.results.simulation import whole_number
from posdsl.runtime.progress import track
from posdsl.runtime.threads import one_thread

Answer = TypeVar("Answer")
Task = Callable[[np.random.Generator], Answer]

MOST_RESAMPLES = 1_000_000
_BATCHES = 50  # at least, so that the bar moves and the workers end together
_CONNECTING = 10  # seconds


@dataclass(frozen=True)
class Outcomes(Generic[Answer]):
    """The answers in order, and how many resamples failed for each cause."""

    answers: list[Answer]
    failures: dict[str, int]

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
        failures = Counter(outcome.cause for outcome in outcomes if isinstance(outcome, _Failure)).most_common()
        answers = [outcome for outcome in outcomes if not isinstance(outcome, _Failure)]
        return Outcomes(answers, dict(failures))


@dataclass(frozen=True)
class _Failure:
    cause: str


def _batch(task: Task[Any], seed: int, indices: Sequence[int]) -> list[Any]:
    outcomes = []
    with one_thread(), one_thread():  # twice, so that not even a large step gets more
        for index in indices:
            try:
                outcomes.append(task(np.random.default_rng([seed, index])))
            except PosdslError as error:
                outcomes.append(_Failure(error.cause))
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
    with joblib.parallel_config("loky", inner_max_num_threads=1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="joblib")  # that tasks were cancelled, on an interrupt
        parallel = joblib.Parallel(jobs, return_as="generator", max_nbytes=None, batch_size=1)
        with _deaf_children():
            results = parallel(joblib.delayed(_batch)(task, seed, batch) for batch in batches)
        yield from results


def _on_cluster(task: Task[Any], seed: int, batches: list[list[int]], scheduler: Any) -> Any:
    try:
        import cloudpickle
        from distributed import Client
    except ImportError:
        raise SpecError("a scheduler needs Dask", advice="Install the extra: pip install 'posdsl[dask]'") from None
    try:
        client = Client(scheduler, timeout=_CONNECTING, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        advice = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
        raise SpecError(f"the Dask scheduler {scheduler} cannot be reached: {error}", advice=advice) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=6 * _CONNECTING)
        except TimeoutError:
            raise SpecError(f"the Dask scheduler {scheduler} has no workers", advice="Start `dask worker`.") from None
        packed = client.scatter(cloudpickle.dumps(task), hash=False)  # as bytes, so that threads share nothing
        for future in [client.submit(_packed_batch, packed, seed, batch, pure=False) for batch in batches]:
            yield future.result()


def _packed_batch(packed: bytes, seed: int, indices: Sequence[int]) -> list[Any]:
    import pickle

    return _batch(pickle.loads(packed), seed, indices)
