"""Workers that die."""

import os
import threading
import time

import pytest

from posdsl import PosdslError
from posdsl.inference import workers
from posdsl.inference.workers import Workers

EXPECTED = Workers(6).run(lambda generator: generator.random(), "").answers


def test_the_resamples_of_a_dead_process_are_run_again(tmp_path):
    mark, fatal = tmp_path / "died", EXPECTED[3]

    def task(generator):
        if (value := generator.random()) == fatal and not mark.exists():
            mark.touch()
            os._exit(9)
        return value

    assert Workers(6, jobs=2).run(task, "").answers == EXPECTED and mark.exists()


def test_processes_that_keep_dying_are_reported(monkeypatch):
    monkeypatch.setattr(workers, "_RESTARTS", 0)
    with pytest.raises(PosdslError, match="worker processes died") as raised:
        Workers(2, jobs=2).run(lambda generator: os._exit(9), "")
    assert raised.value.exit_code == 2


@pytest.fixture
def cluster(monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_POLL", 0.05)
    monkeypatch.setattr(workers, "_WITHOUT_WORKERS", 0.5)
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        yield local


def run_while_losing(cluster, tmp_path, lose):
    """Resamples wait until `lose` has had its way with the scheduler."""
    started, lost = tmp_path / "started", tmp_path / "lost"

    def task(generator):
        started.touch()
        while not lost.exists():
            time.sleep(0.01)
        return generator.random()

    def accident():
        while not started.exists():
            time.sleep(0.01)
        try:
            cluster.sync(lose, cluster.scheduler)
        finally:
            lost.touch()

    threading.Thread(target=accident, daemon=True).start()
    return Workers(6, scheduler=cluster.scheduler_address).run(task, "").answers


def test_a_cluster_goes_on_without_the_worker_that_held_the_task(cluster, tmp_path):
    async def lose(scheduler):
        holder = max(scheduler.workers.values(), key=lambda worker: len(worker.processing) * bool(worker.has_what))
        await scheduler.remove_worker(holder.address, stimulus_id="test")

    assert run_while_losing(cluster, tmp_path, lose) == EXPECTED


def test_a_cluster_without_workers_is_reported(cluster, tmp_path):
    async def lose(scheduler):
        for address in list(scheduler.workers):
            await scheduler.remove_worker(address, stimulus_id="test")

    with pytest.raises(PosdslError, match="lost all its workers"):
        run_while_losing(cluster, tmp_path, lose)
