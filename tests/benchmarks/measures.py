"""Interleaved timing, peak memory, the data and the machine."""

import platform
import re
import time
import tracemalloc
from pathlib import Path

import numpy as np
from scipy.special import expit, ndtr


def widened(n, k, seed=0):
    """The multivariate design with k columns."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, k))
    w = (rng.random(n) < ndtr(x.sum(axis=1) / np.sqrt(k))).astype(float)
    return x @ np.linspace(0.1, 0.3, k) + 0.5 * w + rng.normal(size=n), w, x


def claims(n, k, seed):
    """Sparse 0/1 codes, each in 0.5% to 5% of the rows."""
    rng = np.random.default_rng(seed)
    x = (rng.random((n, k)) < rng.uniform(0.005, 0.05, k)).astype(float)
    risk = x @ rng.normal(0, 0.3, k)
    w = (rng.random(n) < expit(risk - 1)).astype(float)
    return risk + w + rng.normal(size=n), w, x


def median_seconds(repeats, *works):
    """Run each work in turn, once to warm up and then ``repeats`` times."""
    times = np.empty((repeats + 1, len(works)))
    for repeat, position in np.ndindex(times.shape):
        start = time.perf_counter()
        works[position]()
        times[repeat, position] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def seconds_once(work):
    """Run a long work once."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_bytes(work):
    """The most that Python and NumPy held at once, beyond what they held before."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def processor():
    listing = Path("/proc/cpuinfo")
    found = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
    return found[1] if found else platform.processor() or platform.machine()
