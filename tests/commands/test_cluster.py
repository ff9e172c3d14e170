import os
import shutil
import signal
import socket
import sys
import threading
import time
from contextlib import contextmanager

import pytest
import threadpoolctl
from command_helpers import (
    QUICK,
    assert_same_files,
    command,
    files_of,
    refused,
    simulate_into,
    succeed,
    write_manifest,
)

import trapfit
from trapfit._base.files import in_use

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")

OPTIONS = {"sampler": "emcee", "figures": False}


@contextmanager
def local_client(folder, **workers):
    with (
        distributed.LocalCluster(
            **workers,
            threads_per_worker=1,
            host="127.0.0.1",
            scheduler_port=0,
            dashboard_address="127.0.0.1:0",  # where the scheduler's own status routes listen
            scheduler_kwargs={"dashboard": False},
            local_directory=str(folder),
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with local_client(tmp_path_factory.mktemp("dask"), n_workers=2) as client:
        yield client


class Killer(distributed.WorkerPlugin):
    """Kills a worker, restarted ones too, as it touches `victim`, for as long as the file `armed` exists."""

    def __init__(self, victim, armed, once):
        self.victim, self.armed, self.once = str(victim), armed, once
        armed.touch()

    def setup(self, worker):
        def hook(event, arguments):
            if event == "open" and self.victim in str(arguments[0]) and self.armed.exists():
                if self.once:
                    self.armed.unlink()
                os.kill(os.getpid(), signal.SIGKILL)

        sys.addaudithook(hook)


@pytest.fixture
def searchers(client):
    """A list that gets the worker of each finished part of a search."""
    workers = []

    class Witness(distributed.SchedulerPlugin):
        def transition(self, key, start, finish, *_, worker=None, **__):
            if key.startswith("search") and finish == "memory":
                workers.append(worker)

    client.cluster.scheduler.add_plugin(Witness(), name="witness")
    yield workers
    client.cluster.scheduler.remove_plugin("witness")


def test_one_sequence_is_spread_over_the_workers(client, searchers, sequences, tmp_path):
    words = ("detect", *files_of(sequences["dual"]), "--wavelengths", 1.6, 1.7)
    succeed(*words, "--out", tmp_path / "local")
    succeed(*words, "--out", tmp_path / "spread", "--scheduler", client.scheduler.address)
    assert len(set(searchers)) == 2
    assert_same_files(tmp_path / "spread", tmp_path / "local")


def test_a_survey_of_one_target_spreads_its_search(client, searchers, sequences, unbroken, tmp_path):
    manifest = write_manifest(tmp_path / "m.csv", {"faint": sequences["faint"]})
    succeed("survey", manifest, "--out", tmp_path / "out", "--scheduler", client.scheduler.address, *QUICK)
    assert len(searchers) >= 2
    assert_same_files(tmp_path / "out" / "faint", unbroken / "faint")


def test_results_equal_the_local_ones_though_a_worker_is_killed(client, manifest, unbroken, tmp_path):
    out, armed = tmp_path / "out", tmp_path / "armed"
    client.register_plugin(Killer(out / "bright" / ".trapfit-staging", armed, once=True))
    assert trapfit.survey(manifest, out=out, client=client, **OPTIONS).failed == {}
    assert not armed.exists()
    assert_same_files(out, unbroken)


def test_a_target_that_kills_every_worker_fails_alone(client, manifest, unbroken, tmp_path, monkeypatch):
    out, armed = shutil.copytree(unbroken, tmp_path / "out"), tmp_path / "armed"
    monkeypatch.setattr(client.cluster.scheduler, "allowed_failures", 0)
    client.register_plugin(Killer(out / "faint", armed, once=False))
    failed = trapfit.survey(manifest, out=out, client=client, **OPTIONS).failed
    assert list(failed) == ["faint"]
    assert "died" in failed["faint"]


def test_an_absent_scheduler_is_bad_input(manifest, tmp_path):
    import dask

    with socket.socket() as deaf, dask.config.set({"distributed.comm.timeouts.connect": "200ms"}):
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        message = refused("survey", manifest, "--out", tmp_path / "out", "--scheduler", address)
    assert f"No Dask scheduler is at {address}" in message
    assert not (tmp_path / "out").exists()


def test_workers_open_the_references_themselves(client, tmp_path):
    data = simulate_into(tmp_path / "data", seed=1, n_frames=2, rolls_deg=[0, 10], n_references=8)
    words = ("detect", *files_of(data), "--references", data / "references.fits", "--seed", 1)
    succeed(*words, "--out", tmp_path / "here")
    succeed(*words, "--out", tmp_path / "there", "--scheduler", client.scheduler.address)
    assert_same_files(tmp_path / "there", tmp_path / "here")


def test_a_survey_stops_when_its_last_worker_has_gone(manifest, unbroken, tmp_path):
    out = shutil.copytree(unbroken, tmp_path / "out")
    shutil.rmtree(out / "faint")
    with local_client(tmp_path / "dask", n_workers=1) as client:
        job = client.cluster.workers[0]

        def end_the_job():  # as a batch system does, with no farewell to the scheduler
            deadline = time.monotonic() + 120
            while not (out / "faint").exists() and time.monotonic() < deadline:
                time.sleep(0.01)
            job.close_gracefully()  # which only tells the nanny to start no other worker
            os.kill(job.pid, signal.SIGKILL)

        wall_time = threading.Thread(target=end_the_job)
        wall_time.start()
        with pytest.warns(trapfit.TrapfitWarning, match="no workers. Waiting up to 1 s"):
            failed = trapfit.survey(manifest, out=out, client=client, worker_timeout_s=1, **OPTIONS).failed
        wall_time.join()
    assert "had no workers for 1 s" in failed["faint"]
    assert not in_use(out)
    assert trapfit.survey(manifest, out=out, **OPTIONS).failed == {}
    assert_same_files(out, unbroken)


def test_a_search_waits_for_workers_as_long_as_it_is_told(sequences, tmp_path):
    with local_client(tmp_path / "dask", n_workers=0, processes=False, protocol="tcp://") as client:
        words = ("detect", *files_of(sequences["dual"]), "--wavelengths", 1.6, 1.7, "--out", tmp_path / "out")
        words += ("--scheduler", client.scheduler.address, "--worker-timeout")
        result = command(*words, 0)
        assert result.status == 1
        assert "error: The cluster had no workers for 0 s" in result.err
        assert "Traceback" not in result.err
        threading.Timer(2, client.cluster.scale, [1]).start()
        with threadpoolctl.threadpool_limits(2, "blas"):  # the worker is a thread of this process
            before = threadpoolctl.threadpool_info()
            assert "Waiting up to 120 s" in succeed(*words, 120).err
            assert threadpoolctl.threadpool_info() == before
