import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import scorefilter as sf


def run(executor, batched=False, filter=None, fail_at=None):
    def step(x, t, noise, rate):
        if t == fail_at and x.max() == members.max():
            raise ValueError("the solver gave up")
        return x if fail_at else rate * np.sin(x) + 0.3 * noise

    members = np.arange(16.0).reshape(8, 2)
    model = sf.Model(
        transition=sf.from_numpy(step, batched, executor),
        parameters={"rate": 0.9},
        prior_samples=members,
        obs_std=3,
    )
    y = np.array([[np.nan] * 2, [np.nan] * 2, [1, 2], [0, 1]])
    model = sf.estimate_parameters(model, {"rate": (1, 0.1)})
    return sf.assimilate(model, y, filter=filter or sf.EnKF(samples=8))


@contextmanager
def dask():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with distributed.LocalCluster(1, **options) as cluster, distributed.Client(cluster) as client:
        yield client.get_executor()


POOLS = [
    lambda: ThreadPoolExecutor(3),
    lambda: ProcessPoolExecutor(2, multiprocessing.get_context("fork")),
    pytest.param(dask, marks=pytest.mark.slow),
]


@pytest.mark.parametrize("pool", POOLS)
def test_results_do_not_depend_on_the_executor_and_a_failed_member_is_named(pool):
    expected = run(None)["mean"]
    with pool() as executor:
        assert np.array_equal(run(executor)["mean"], expected)
        assert np.array_equal(run(executor, batched=True)["mean"], expected)
        with pytest.raises(sf.FilterError, match=r"Member 7 of 8.*the solver gave up") as caught:
            run(executor, fail_at=2)
    assert caught.value.results.sizes["time"] == 2


def test_all_members_of_a_large_state_run_at_once():
    # The barrier opens only if three members are running together.
    barrier = threading.Barrier(3, timeout=20)

    def step(x):
        barrier.wait()
        return x + 1

    with ThreadPoolExecutor(3) as pool:
        model = sf.Model(dim=200_000, transition=sf.from_numpy(step, executor=pool), obs_std=1)
        ahead = sf.OnlineFilter(model, sf.BootstrapFilter(samples=3)).forecast(1)
    assert ahead["mean"].mean() == pytest.approx(1, abs=0.01)


def test_a_member_whose_result_is_cut_short_is_named():
    step = sf.from_numpy(lambda x, t: x[:1] if t == 1 and x[0] == 0 else x, batched=False)
    model = sf.Model(transition=step, prior_samples=np.arange(8.0).reshape(4, 2), obs_std=1)
    with pytest.raises(sf.FilterError, match=r"Member 0 of 4.*shape \(1,\)") as caught:
        sf.assimilate(model, [[np.nan] * 2, [1, 2]], filter=sf.EnKF(samples=4))
    assert caught.value.results.sizes["time"] == 1


def test_a_failure_of_the_truth_is_not_blamed_on_the_ensemble():
    with ThreadPoolExecutor(1) as pool:
        step = sf.from_numpy(lambda x, t: [x][int(t)], executor=pool)
        with pytest.raises(sf.FilterError, match="The simulated truth failed at step 2"):
            sf.assimilate(sf.Model(transition=step, obs_std=1), filter=sf.EnKF(samples=4))


def test_a_wrapped_function_that_fails_is_not_told_to_be_wrapped():
    step = sf.from_numpy(lambda x: np.eye(2) @ x)
    with pytest.raises(sf.InputError, match="give from_numpy batched=False"):
        sf.assimilate(sf.Model(dim=2, transition=step, obs_std=1), filter=sf.EnKF())
