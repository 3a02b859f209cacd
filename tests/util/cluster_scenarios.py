"""Scenarios that need processes of their own. Each prints one line of JSON."""

import json
import os
import signal
import sys
import threading
import time
from contextlib import contextmanager

import joblib
import numpy as np
import psutil
from distributed import Client, LocalCluster

from isoate import IsotonicMatching
from isoate.simulation import DESIGNS, monte_carlo


def build_model():
    data = DESIGNS["multivariate"].sample(5000, rng=0)
    return IsotonicMatching.from_formula("y ~ w | x1 + x2 + x3", data)


def simulated():
    return monte_carlo("univariate", n=200, n_samples=32, rng=1).fits[["estimate", "std_err"]]


@contextmanager
def dask_cluster():
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config("dask"),
    ):
        yield client


def tasks_done(client):
    return client.run(lambda dask_worker: dask_worker.state.executed_count)


def when(condition, action):
    """Run an action in the background, as soon as a condition holds."""

    def wait():
        while not condition():
            time.sleep(0.02)
        action()

    thread = threading.Thread(target=wait, daemon=True)
    thread.start()
    return thread


def same_draws():
    model = build_model()
    draws = model.fit(n_boot=1500, rng=1).bootstrap_draws
    fits = simulated()
    with dask_cluster() as client:
        report = {
            "draws": model.fit(n_boot=100, rng=1).bootstrap_draws.equals(draws[:100]),
            "simulation": np.allclose(simulated(), fits, rtol=1e-9, atol=0),
            "both workers used": all(tasks_done(client).values()),
        }
        start = sum(tasks_done(client).values())
        model.fit(n_boot=32, rng=1)
        report["8 batches a worker"] = sum(tasks_done(client).values()) - start >= 16
        before, killed = sum(tasks_done(client).values()), []

        def kill():
            holders = client.who_has()
            address = next(holders[key] for key in holders if "Resampler" in str(key))[0]
            killed.append(client.run(os.getpid)[address])
            psutil.Process(killed[0]).kill()

        when(lambda: sum(tasks_done(client).values()) >= before + 2, kill)
        report["after a loss"] = model.fit(n_boot=1500, rng=1).bootstrap_draws.equals(draws)
        return report | {"killed in mid-run": bool(killed)}


def interrupted():
    """Send Ctrl-C to a fit of many minutes, and see whether the workers fall idle."""
    model, me = build_model(), psutil.Process()

    def work_done():
        return sum(child.cpu_times().user for child in me.children(recursive=True))

    start = work_done()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    when(lambda: work_done() > start + 6, lambda: os.kill(os.getpid(), signal.SIGINT))
    try:
        model.fit(n_boot=1_000_000, rng=1, n_jobs=2)
    except KeyboardInterrupt:
        for _ in range(30):
            before = work_done()
            time.sleep(1)
            if work_done() - before < 0.1:
                return {"idle": True, "usable": model.fit(n_boot=8, n_jobs=2).n_boot == 8}
    return {"idle": False}


def interrupted_on_dask():
    with dask_cluster():
        return interrupted()


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]]()))
