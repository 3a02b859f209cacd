"""For a seed, each generator yields (work, baseline, our figure, the baseline's, target)."""

import io
import subprocess
import sys
import tarfile
import tempfile
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit

from isoate import IsotonicMatching, match
from isoate.datasets import load_nhefs
from tests.benchmarks import panels
from tests.benchmarks.measures import claims, median_seconds, peak_bytes, seconds_once, widened
from tests.benchmarks.peers import PEERS, doubleml_lightgbm
from tests.studies.acic import births_of_2016
from tests.support import NHEFS, ROOT

PAPER = {"flexible": False}
LOGIT = "`Logit.fit`, the model already built"
RELEASE = "74c0ba8"  # 0.3, whose default was uncorrected
TIMED_FIT = """
import sys, time, isoate, pandas
data = pandas.read_csv(sys.argv[1])
formula = "d30 ~ rhc | " + " + ".join(data.columns[4:])
start = time.perf_counter()
isoate.IsotonicMatching.from_formula(formula, data).fit(rng=int(sys.argv[2])).summary()
print(time.perf_counter() - start)
"""


def analytic(y, w, x, checks=True, **options):
    return IsotonicMatching(y, w, x, **options).fit(n_boot=0, checks=checks).bse


def bare(y, w, x):
    return analytic(y, w, x, checks=False, **PAPER)


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def logit(w, x):
    return partial(Logit(w, with_constant(x)).fit, disp=0)


def logits_on_resamples(model, seed):
    w, x = model.treatment, with_constant(model.exog)
    for rows in np.random.default_rng(seed).integers(len(w), size=(500, len(w))):
        Logit(w[rows], x[rows]).fit(disp=0)


def first_call(seed):
    models = {
        "on NHEFS": partial(IsotonicMatching.from_formula, NHEFS, load_nhefs()),
        "at N = 2,000, k = 15": partial(IsotonicMatching, *widened(2000, 15, seed)),
    }
    for where, model in models.items():
        default, paper, logits = median_seconds(
            2,
            lambda model=model: model().fit(rng=seed),
            lambda model=model: model(**PAPER).fit(rng=seed),
            partial(logits_on_resamples, model(), seed),
        )
        yield f"`fit()` {where}", "500 `Logit` fits on resamples", default, logits, 1
        yield "That with `flexible=False`", "the same", paper, logits, 0.6


def catheterisation(path, seed):
    def seconds(checkout):
        command = [sys.executable, "-W", "ignore", "-c", TIMED_FIT, path.resolve(), str(seed)]
        return float(subprocess.check_output(command, cwd=checkout))

    archive = subprocess.check_output(["git", "archive", RELEASE, "isoate"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as release, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(release, filter="data")
        times = seconds(ROOT), seconds(release)
    yield "`fit()` on the catheterisation data", "Release 0.3, uncorrected", *times, 1


def competition(folder, seed):
    births = births_of_2016(folder)
    totals = np.zeros(2)
    for at in np.random.default_rng(seed).choice(len(births.table), 3, replace=False):
        w, y = births.treatments[at], births.outcomes[at]
        totals += median_seconds(
            1,
            partial(analytic, y, w, births.covariates, estimand="att"),
            partial(doubleml_lightgbm, births.covariates, w, y),
        )
    yield "No draws, an ACIC 2016 data set", "DoubleML with LightGBM", *(totals / 3), 0.5


def a_million_rows(seed):
    y, w, x = widened(10**6, 10, seed)
    default, paper, baseline = median_seconds(
        2, partial(analytic, y, w, x), partial(bare, y, w, x), logit(w, x)
    )
    yield "No draws, N = 1e6, k = 10", LOGIT, default, baseline, 3
    yield "That with `flexible=False`, no checks", "the same", paper, baseline, 0.6
    y, w, x = widened(10**6, 3, seed)
    data = pd.DataFrame(x, columns=list("abc")).assign(w=w)
    paper, pairs, baseline = median_seconds(
        2,
        partial(bare, y, w, x),
        partial(match, "w ~ a + b + c", data, method="nearest", checks=False),
        logit(w, x),
    )
    yield "That with k = 3", "the same", paper, baseline, 0.7
    yield 'One-to-one pairs, `method="nearest"`, k = 3', "the same", pairs, baseline, 5


def far_from_a_logit(seed):
    """The design above is so near a logit that the solver's start is already a root."""
    y, _, x = widened(10**6, 3, seed)
    x, rng = np.exp(1.5 * x), np.random.default_rng([seed, 1])
    w = (rng.random(len(y)) < 0.1 + 0.75 * expit(3 * (x @ [1, 0.5, 0.2] - 3))).astype(float)
    times = median_seconds(2, partial(bare, y, w, x), logit(w, x))
    yield "`flexible=False`, no checks, k = 3, skewed, a steep link", "the same", *times, None


def sparse_codes(seed):
    many, few = (partial(analytic, *claims(20_000, k, seed)) for k in (1000, 100))
    work = "No draws, N = 20,000, 1,000 sparse codes"
    yield work, "100 codes", seconds_once(many), seconds_once(few), 30
    yield "Peak extra memory of that", "2 GB", peak_bytes(many), 2e9, 1


def against_peers(seed):
    y, w, x = widened(10**5, 3, seed)
    columns = ["x1", "x2", "x3"]
    data = pd.DataFrame(x, columns=columns).assign(y=y, w=w.astype(int))

    def ours():
        return IsotonicMatching.from_formula("y ~ w | x1 + x2 + x3", data).fit(n_boot=0).bse

    own, *theirs = median_seconds(
        2, ours, *(partial(peer, data, columns) for peer in PEERS.values())
    )
    for name, seconds in zip(PEERS, theirs, strict=True):
        yield "No draws, from a formula, N = 1e5, k = 3", name, own, seconds, 0.5


def many_groups(seed):
    def frame(n, n_groups):
        y, w, x = widened(n, 3, seed)
        return pd.DataFrame(x, columns=list("abc")).assign(y=y, w=w, g=np.arange(n) % n_groups)

    def exact(data):
        model = IsotonicMatching.from_formula("y ~ w | a + b + c", data, exact="g")
        return model.fit(n_boot=0).bse

    def subgroups(data):
        matched = match("w ~ a + b + c", data, checks=False)
        return matched.effects("y", by="g", n_boot=0, checks=False).bse

    times = median_seconds(2, *(partial(exact, frame(40_000, n)) for n in (400, 40)))
    yield "`exact=` with 400 strata, N = 40,000", "40 strata", *times, 3
    times = median_seconds(1, *(partial(subgroups, frame(200 * n, n)) for n in (200, 20)))
    yield "`by=` with 200 subgroups of 200 rows", "20 subgroups", *times, 15


def many_questions(seed):
    data, rng = load_nhefs(), np.random.default_rng(seed)
    outcomes = {f"y{i}": data["wt82_71"] + rng.normal(0, 5, len(data)) for i in range(10)}
    matched = match(NHEFS.partition("~")[2].replace("|", "~"), data.assign(**outcomes))
    times = median_seconds(1, *(partial(matched.effects, list(outcomes)[:n]) for n in (10, 1)))
    yield "`effects` on ten outcomes, NHEFS, 500 draws", "one outcome", *times, 2

    y, w, x = widened(10**5, 3, seed)
    data = pd.DataFrame(x, columns=list("abc")).assign(
        y=y, w=w, time=rng.exponential(size=len(y)), event=y > -0.3
    )

    def survival(**options):
        return match("w ~ a + b + c", data).survival("time", "event", 1, 2, **options).bse

    def fit(n_boot):
        return IsotonicMatching.from_formula("y ~ w | a + b + c", data).fit(n_boot=n_boot).bse

    times = [seconds_once(partial(work, n_boot=100)) for work in (survival, fit)]
    yield "`survival`, N = 1e5, 100 draws", "`fit()` with as many", *times, 3
    times = median_seconds(1, partial(survival, censoring=True, n_boot=0), partial(fit, 0))
    yield "`survival` with `censoring=True`, no draws", "`fit()`, no draws", *times, 10


def memory_of_the_search(seed):
    for n, k in ((10**6, 10), (10**4, 500)):
        peak = peak_bytes(partial(analytic, *widened(n, k, seed)))
        yield f"Peak extra memory, N = {n:,}, k = {k}", "2 GB", peak, 2e9, 1


def large_panel(seed):
    data = panels.staggered(10**5, seed)
    times = [seconds_once(partial(each, data)) for each in (panels.ours, panels.double_ml)]
    yield "A staggered panel of 100,000 units, no draws", "DoubleML with LightGBM", *times, 1
    yield "Peak extra memory of that", "2 GB", peak_bytes(partial(panels.ours, data)), 2e9, 1
    peers = (partial(each, data) for each in (panels.diff_diff, panels.csdid))
    own, *theirs = median_seconds(1, partial(panels.ours, data, **PAPER), *peers)
    work = "That panel with `flexible=False`"
    yield work, "The faster of `diff-diff` and `csdid`", own, min(theirs), 1


def two_workers(seed):
    model = IsotonicMatching(*widened(10**5, 3, seed))
    times = median_seconds(1, *(partial(model.fit, n_jobs=n) for n in (2, 1)))
    yield "`fit(n_jobs=2)`, N = 1e5, k = 3", "`n_jobs=1`", *times, 0.65


def ten_million(seed):
    large, small = (partial(analytic, *widened(n, 10, seed)) for n in (10**7, 10**6))
    yield "No draws, N = 1e7, k = 10", "N = 1e6", *median_seconds(1, large, small), 13


def start_up(seed):
    commands = [[sys.executable, "-c", f"import {name}"] for name in ("isoate", "statsmodels.api")]
    times = median_seconds(
        2, *(partial(subprocess.run, command, check=True) for command in commands)
    )
    yield "`import isoate`", "`import statsmodels.api`", *times, 0.6
