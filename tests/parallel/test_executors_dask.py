import json
import os
import signal
import socket
import sys
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from support.ensemble_cases import CALLS
from xarray.testing import assert_identical

import kermack as km
from kermack.parallel import executors, scheduler

distributed = pytest.importorskip("distributed")


def local_cluster(workers):
    # Without a dashboard the scheduler still serves a few pages, so they too are kept to this machine.
    return distributed.LocalCluster(
        host="127.0.0.1",
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def cluster():
    with local_cluster(2) as started:
        yield started


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster, set_as_default=False) as connected:
        yield connected


@contextmanager
def midway(monkeypatch, act):
    """Act once, when some of the runs are done and most are not."""
    acted = []

    @contextmanager
    def progress(_, total):
        def update(done):
            if total / 20 < done < total / 2 and not acted:
                acted.append(done)
                act()

        yield update

    with monkeypatch.context() as patch:
        patch.setattr(scheduler, "progress", progress)
        yield
    assert acted


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_a_cluster_gives_the_local_result(client, name):
    assert_identical(CALLS[name](executor=client), CALLS[name]())


def test_a_summary_by_the_clients_executor(client):
    assert_identical(CALLS["outcomes"](executor=client.get_executor(), summary=True), CALLS["outcomes"](summary=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        "simulate sir --runs 50 --seed 1 --points 5",
        "simulate sir --runs 50 --seed 1 --outcomes --until inf --summary",
        "solve sir --vary beta=0.2:0.4:30 --points 5",
    ],
)
def test_the_scheduler_flag(cli, cluster, client, arguments):
    with distributed.get_task_stream(client) as stream:
        remote = cli(*arguments.split(), "--json", "--scheduler", cluster.scheduler_address)
    assert remote.status == 0
    assert stream.data
    assert json.loads(remote.out) == json.loads(cli(*arguments.split(), "--json").out)


@pytest.mark.slow
@pytest.mark.parametrize("summary", [False, True])
def test_a_lost_worker_costs_only_time(client, monkeypatch, summary):
    client.wait_for_workers(2)
    own = client.run(os.getpid)

    def end_a_busy_worker():
        address = max(own, key=lambda each: len(client.processing().get(each, ())))
        assert client.processing()[address]
        os.kill(own.pop(address), getattr(signal, "SIGKILL", signal.SIGTERM))

    options = {"runs": 100_000, "seed": 5, "until": np.inf, "summary": summary}
    with midway(monkeypatch, end_a_busy_worker):
        result = km.outcomes(km.load("sir"), executor=client, **options)
    assert len(own) == 1
    assert_identical(result, km.outcomes(km.load("sir"), **options))


def test_a_client_closed_midway_or_before(client, monkeypatch):
    with midway(monkeypatch, client.close), pytest.raises(km.KermackError, match="client is closed"):
        km.outcomes(km.load("sir"), runs=100_000, until=np.inf, executor=client)
    with pytest.raises(km.KermackError, match="client is closed"):
        CALLS["solve"](executor=client)


def test_a_scheduler_without_workers_is_pointed_out(monkeypatch):
    monkeypatch.setattr(executors, "_IDLE_SECONDS", 0)
    monkeypatch.setattr(executors, "_RECOUNT_SECONDS", 0)
    with (
        local_cluster(0) as empty,
        distributed.Client(empty, set_as_default=False) as client,
        warnings.catch_warnings(action="error", category=km.KermackWarning),
        pytest.raises(km.KermackWarning, match="no workers"),
    ):
        CALLS["exact"](executor=client)


@pytest.mark.slow
def test_an_unreachable_scheduler(cli):
    with socket.socket() as held:  # bound and never listening, so nothing else can take the port
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        answer = cli("simulate", "sir", "--scheduler", address)
    assert answer.status == 2
    assert f"Cannot reach a Dask scheduler at {address}" in answer.err


@pytest.mark.parametrize("address", ["", "nonsense://127.0.0.1", "tcp://127.0.0.1:port"])
def test_what_is_no_address(cli, address):
    answer = cli("solve", "sir", "--scheduler", address)
    assert answer.status == 2
    assert "tcp://127.0.0.1:8786" in answer.err


def test_a_missing_extra_names_its_install_command(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    answer = cli("simulate", "sir", "--scheduler", "")
    assert answer.status == 2
    assert 'pip install "kermack[dask]"' in answer.err


@pytest.mark.slow
def test_a_model_is_an_argument_of_dasks_own_functions(client):
    import dask

    models = [km.load("sir").set(beta=beta, gamma=0.1) for beta in (0.2, 0.3, 0.2)]
    futures = client.map(km.r0, models)
    assert client.gather(futures) == pytest.approx([2, 3, 2])
    assert futures[0].key == futures[2].key != futures[1].key
    assert client.submit(km.r0, client.scatter(models[1])).result() == pytest.approx(3)
    assert dask.delayed(km.r0, pure=True)(models[1]).compute(scheduler=client) == pytest.approx(3)
