import multiprocessing
import subprocess
import sys
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from support.ensemble_cases import CALLS, CHATTER, Fatal, Numbering, Warner, pretend_version
from xarray.testing import assert_identical

import kermack as km
from kermack.parallel import scheduler
from kermack.parallel.scheduler import run_job
from kermack.runtime.vary import Variation

SPAWN = multiprocessing.get_context("spawn")


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(2, mp_context=SPAWN) as executor:
        yield executor


@pytest.mark.slow
@pytest.mark.parametrize("summary", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_every_method_gives_the_same_anywhere(pool, name, summary):
    local = CALLS[name](threads=1, summary=summary)
    assert_identical(CALLS[name](executor=pool, summary=summary), local)
    with ThreadPoolExecutor(3) as threads:
        assert_identical(CALLS[name](executor=threads, summary=summary), local)


@pytest.mark.skipif(sys.platform != "linux", reason="forking is safe only on Linux")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("fork")) as forked:
        assert_identical(CALLS["exact"](executor=forked), CALLS["exact"]())


def test_a_workers_error_is_the_local_one(pool):
    model = km.parse("parameter a = 1\ncompartment X = 5\ngo: X -> @ a * X - 0.5")
    messages = []
    for executor in (None, pool):
        with pytest.raises(km.NumericalError, match="in run 41") as raised:
            km.simulate(model, [0, 1e-6], seed=1, vary={"a": [1] * 41 + [0] + [1] * 8}, executor=executor)
        messages.append(str(raised.value))
    assert messages[0] == messages[1]


def test_a_workers_warnings_arrive_once(pool):
    with pytest.warns((km.KermackWarning, RuntimeWarning)) as heard:
        run_job(Warner(), 100, Variation(), 1, "", pool)
    assert [(each.category, str(each.message)) for each in heard] == [
        (km.KermackWarning, "Mind the gap."),
        (RuntimeWarning, "Overflow somewhere."),
    ]
    assert heard[0].filename == __file__


@pytest.mark.slow
def test_what_solve_learns_on_a_worker_comes_back(pool):
    results = []
    for executor in (None, pool):
        with pytest.warns(km.KermackWarning, match="approximation"):
            results.append(km.solve(km.parse(CHATTER), [20, 30], vary={"top": [100, 200]}, executor=executor))
    assert_identical(*results)
    assert results[1].attrs["dwell"] > 0


class Spy(Executor):
    """Passes work on, noting the size of each order and the most that were unfinished."""

    def __init__(self, inner):
        self.inner, self.sizes, self.futures, self.most = inner, [], [], 0

    def submit(self, function, order):
        self.sizes.append(len(order))
        self.futures.append(self.inner.submit(function, order))
        self.most = max(self.most, sum(not each.done() for each in self.futures))
        return self.futures[-1]


def test_a_large_job_is_unpacked_once_and_few_batches_are_in_flight(pool):
    spy = Spy(pool)
    before = run_job(Numbering(), 64, Variation(), 1, "", pool)[:, 1].max()
    out = run_job(Numbering(bytes(10**6)), 200_000, Variation(), 1, "", spy)
    assert np.array_equal(out[:, 0], np.arange(200_000))
    assert out[:, 1].max() <= before + 1
    assert sum(size > 10**6 for size in spy.sizes) < len(spy.sizes) / 2
    assert spy.most <= 2


def test_a_worker_that_lacks_the_job_asks_for_it():
    class Forgetful(Executor):
        def submit(self, function, order):
            from kermack.parallel import executors

            executors._tasks.clear()
            (future := Future()).set_result(function(order))
            return future

    out = run_job(Numbering(bytes(10**5)), 1000, Variation(), 1, "", Forgetful())
    assert np.array_equal(out[:, 0], np.arange(1000))


def test_ctrl_c_cancels_what_is_pending(monkeypatch):
    futures = []

    class Idle(Executor):
        def submit(self, function, order):
            futures.append(Future())
            return futures[-1]

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(scheduler, "wait", interrupt)
    with pytest.raises(KeyboardInterrupt):
        km.outcomes(km.load("sir"), runs=10**11, summary=True, threads=2, executor=Idle())
    assert [each.cancelled() for each in futures] == [True] * 4


@pytest.mark.slow
def test_a_broken_pool():
    with ProcessPoolExecutor(1, mp_context=SPAWN) as pool:
        for _ in ("it breaks", "it was broken"):
            with pytest.raises(km.KermackError, match="worker of the pool died"):
                run_job(Fatal(), 100, Variation(), 1, "", pool)


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_pool_that_was_shut_down(kind):
    (pool := kind(1)).shutdown()
    with pytest.raises(km.KermackError, match="still open"):
        CALLS["exact"](executor=pool)


def test_a_worker_without_kermack():
    setup = ("import sys; sys.modules['kermack'] = None",)
    with (
        ProcessPoolExecutor(1, SPAWN, exec, setup) as pool,
        pytest.raises(km.KermackError, match=r"cannot load kermack.*pip install"),
    ):
        CALLS["exact"](executor=pool)


@pytest.mark.slow
def test_a_worker_with_another_version():
    with (
        ProcessPoolExecutor(1, SPAWN, pretend_version, ("0.0.1",)) as pool,
        pytest.raises(km.UnsupportedError, match=r"has kermack 0\.0\.1, but this process has"),
    ):
        CALLS["exact"](executor=pool)


@pytest.mark.parametrize("executor", ["tcp://127.0.0.1:8786", 4, ProcessPoolExecutor])
@pytest.mark.parametrize("name", ["exact", "outcomes", "solve"])
def test_what_is_no_executor(name, executor):
    with pytest.raises(km.ModelError, match="executor must be"):
        CALLS[name](executor=executor)


@pytest.mark.slow
def test_threads_need_no_dask():
    code = "import sys, kermack as km; km.simulate(km.load('sir'), [0, 1], runs=9); print('distributed' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
