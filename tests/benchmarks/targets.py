"""For a seed, each generator yields (work, baseline, our figure, the baseline's, target)."""

import os
import platform
import subprocess
import sys
from functools import partial
from importlib.metadata import version
from itertools import zip_longest

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import expit
from statsmodels.discrete.discrete_model import Logit

from isoate import IsotonicMatching, match
from isoate.datasets import load_nhefs
from tests.benchmarks import panels
from tests.benchmarks.measures import (
    claims,
    median_seconds,
    peak_bytes,
    processor,
    seconds_once,
    widened,
)
from tests.benchmarks.peers import PEERS
from tests.support import NHEFS

SEEDS = range(5)
PAPER = {"flexible": False}


def analytic(y, w, x, checks=False, flexible=False):
    return IsotonicMatching(y, w, x, flexible=flexible).fit(n_boot=0, checks=checks).bse


def with_constant(x):
    return np.column_stack([np.ones(len(x)), x])


def one_covariate(seed):
    y, w, x = widened(10**6, 1, seed)
    bare, checked, sorting = median_seconds(
        2,
        partial(analytic, y, w, x),
        partial(analytic, y, w, x, True),
        lambda: isotonic_regression(w[np.argsort(x[:, 0])]),
    )
    yield "No checks, k = 1, N = 1e6", "`argsort` and `isotonic_regression`", bare, sorting, 1.5
    yield "With the checks", "the same", checked, sorting, 8


def against_logit(seed):
    for k, targets in ((3, (0.7, None)), (10, (0.6, 1.2, 4))):
        y, w, x = widened(10**6, k, seed)
        works = [partial(analytic, y, w, x, *flags) for flags in ((), (True,), (True, True))]
        logit, *ours = median_seconds(
            2, partial(Logit(w, with_constant(x)).fit, disp=0), *works[: len(targets)]
        )
        names = f"No checks, k = {k}, N = 1e6", "With the checks", "The default"
        for name, seconds, target in zip(names, ours, targets, strict=False):
            yield name, "`Logit.fit`, the model already built", seconds, logit, target


def far_from_a_logit(seed):
    """The design above is so near a logit that the solver's start is already a root."""
    y, _, x = widened(10**6, 3, seed)
    x, rng = np.exp(1.5 * x), np.random.default_rng([seed, 1])
    w = (rng.random(len(y)) < 0.1 + 0.75 * expit(3 * (x @ [1, 0.5, 0.2] - 3))).astype(float)
    logit = partial(Logit(w, with_constant(x)).fit, disp=0)
    times = median_seconds(2, partial(analytic, y, w, x), logit)
    yield "No checks, k = 3, skewed covariates, steep link", "the same", *times, None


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
        yield "The default, from a formula, k = 3, N = 1e5", name, own, seconds, 0.5


def logits_on_resamples(model, seed):
    w, x = model.treatment, with_constant(model.exog)
    for rows in np.random.default_rng(seed).integers(len(w), size=(500, len(w))):
        Logit(w[rows], x[rows]).fit(disp=0)


def bootstrap(seed):
    nhefs = partial(IsotonicMatching.from_formula, NHEFS, load_nhefs())
    for work, model, target in (
        ("500 draws on NHEFS", nhefs(**PAPER), 0.7),
        ("500 draws, k = 15, N = 2,000", IsotonicMatching(*widened(2000, 15, seed), **PAPER), 0.7),
        ("The default on NHEFS, 500 draws", nhefs(), 1.5),
    ):
        works = partial(model.fit, rng=seed), partial(logits_on_resamples, model, seed)
        yield work, "500 `Logit` fits on resamples", *median_seconds(1, *works), target


def wide_draw(seed):
    y, w, x = claims(20_000, 300, seed)
    fits = (
        partial(IsotonicMatching(y, w, x, **PAPER).fit, n_boot=n, checks=False) for n in (12, 2)
    )
    more, fewer, logit = median_seconds(1, *fits, partial(Logit(w, with_constant(x)).fit, disp=0))
    work = "One draw, 300 sparse codes, N = 20,000"
    yield work, "`Logit.fit`, the model already built", (more - fewer) / 10, logit, 0.5


def many_groups(seed):
    def frame(n, n_groups):
        y, w, x = widened(n, 3, seed)
        return pd.DataFrame(x, columns=list("abc")).assign(y=y, w=w, g=np.arange(n) % n_groups)

    def exact(data):
        model = IsotonicMatching.from_formula("y ~ w | a + b + c", data, exact="g", **PAPER)
        return model.fit(n_boot=0).bse

    def subgroups(data):
        matched = match("w ~ a + b + c", data, checks=False, **PAPER)
        return matched.effects("y", by="g", n_boot=0, checks=False).bse

    times = median_seconds(2, *(partial(exact, frame(40_000, n)) for n in (400, 40)))
    yield "`exact=` with 400 strata, N = 40,000", "40 strata", *times, 3
    peaks = [peak_bytes(partial(exact, frame(200_000, n))) for n in (20_000, 200)]
    yield "Peak extra memory, 20,000 strata, N = 200,000", "200 strata", *peaks, None
    times = median_seconds(1, *(partial(subgroups, frame(200 * n, n)) for n in (1000, 100)))
    yield "`by=` with 1,000 subgroups of 200 rows", "100 subgroups", *times, 15


def many_questions(seed):
    data, rng = load_nhefs(), np.random.default_rng(seed)
    outcomes = {f"y{i}": data["wt82_71"] + rng.normal(0, 5, len(data)) for i in range(10)}
    matched = match(NHEFS.partition("~")[2].replace("|", "~"), data.assign(**outcomes), **PAPER)
    times = median_seconds(1, *(partial(matched.effects, list(outcomes)[:n]) for n in (10, 1)))
    yield "`effects` on ten outcomes, NHEFS, 500 draws", "one outcome", *times, 2

    y, w, x = widened(10**5, 3, seed)
    data = pd.DataFrame(x, columns=list("abc")).assign(
        y=y, w=w, time=rng.exponential(size=len(y)), event=y > -0.3
    )
    times = median_seconds(
        1,
        lambda: match("w ~ a + b + c", data, **PAPER).survival("time", "event", 1, 2, n_boot=100),
        lambda: IsotonicMatching.from_formula("y ~ w | a + b + c", data, **PAPER).fit(n_boot=100),
    )
    yield "`survival`, N = 1e5, 100 draws", "`fit()` with as many", *times, 3

    def weighted(rows):
        matched = match("w ~ a + b + c", data.head(rows), **PAPER)
        return matched.survival("time", "event", [0.5, 1, 2], censoring=True, n_boot=0).bse

    plain = partial(analytic, y, w, x, checks=True)
    times = median_seconds(1, partial(weighted, len(y)), plain)
    yield "`survival` with `censoring=True`, three times, no draws", "`fit()`, no draws", *times, 10
    peaks = [peak_bytes(partial(weighted, rows)) for rows in (len(y), len(y) // 10)]
    yield "Peak extra memory of that", "a tenth of the rows", *peaks, 11


def memory_of_the_search(seed):
    for n, k in ((10**6, 10), (10**4, 500)):
        work = partial(analytic, *widened(n, k, seed), checks=True, flexible=True)
        yield (
            f"Peak extra memory, the default, k = {k}, N = {n:,}",
            "2 GB",
            peak_bytes(work),
            2e9,
            1,
        )


def large_panel(seed):
    data = panels.staggered(10**5, seed)
    work = "A staggered panel of 100,000 units, no draws"
    peers = (partial(each, data) for each in (panels.diff_diff, panels.csdid))
    own, *theirs = median_seconds(1, partial(panels.ours, data, flexible=False), *peers)
    yield work, "The faster of `diff-diff` and `csdid`", own, min(theirs), 1
    if seed == SEEDS[0]:  # DoubleML takes minutes
        times = [seconds_once(partial(each, data)) for each in (panels.ours, panels.double_ml)]
        yield "That with the default, one seed", "DoubleML with LightGBM", *times, 1
        peak = peak_bytes(partial(panels.ours, data))
        yield "Peak extra memory of that panel, one seed", "2 GB", peak, 2e9, 1


def two_workers(seed):
    model = IsotonicMatching(*widened(10**5, 3, seed), **PAPER)
    times = median_seconds(1, *(partial(model.fit, n_jobs=n, progress=False) for n in (2, 1)))
    yield "500 draws, k = 3, N = 1e5, `n_jobs=2`", "`n_jobs=1`", *times, 0.65


def ten_million(seed):
    large, small = widened(10**7, 10, seed), widened(10**6, 10, seed)
    times = median_seconds(1, partial(analytic, *large), partial(analytic, *small))
    yield "No checks, k = 10, N = 1e7", "the same at N = 1e6", *times, 13
    given = sum(array.nbytes for array in large)
    yield (
        "Peak extra memory, k = 10, N = 1e7",
        "the input",
        peak_bytes(partial(analytic, *large)),
        given,
        2,
    )


def memory_of_draws(seed):
    model = IsotonicMatching(*widened(10**4, 3, seed), **PAPER)
    model.fit(n_boot=2)
    peaks = [peak_bytes(partial(model.fit, n_boot=n, progress=False)) for n in (5000, 50)]
    yield "Peak extra memory, 5,000 draws, k = 3, N = 1e4", "50 draws", *peaks, 1.2


def start_up(seed):
    commands = [[sys.executable, "-c", f"import {name}"] for name in ("isoate", "statsmodels.api")]
    times = median_seconds(
        2, *(partial(subprocess.run, command, check=True) for command in commands)
    )
    yield "`import isoate`", "`import statsmodels.api`", *times, 0.6


def row(runs):
    """Sum up one row's runs: the median of each figure, and the worst ratio."""
    work, baseline, _, _, target = runs[0]
    figures = np.array([run[2:4] for run in runs])
    ratios = figures[:, 0] / figures[:, 1]
    sizes = (
        f"{v / 1e6:,.1f} MB" if "memory" in work else f"{v * 1e3:,.0f} ms"
        for v in np.median(figures, axis=0)
    )
    median = np.median(ratios)
    met = "" if not target else "yes" if median <= target else "**no**"
    cells = [
        work,
        baseline,
        *sizes,
        f"{median:.2f}",
        f"{ratios.max():.2f}",
        str(target or "none"),
        met,
    ]
    return f"| {' | '.join(cells)} |"


def report(large):
    benchmarks = [one_covariate, against_logit, far_from_a_logit, against_peers, bootstrap]
    benchmarks += [wide_draw, many_groups, many_questions, two_workers]
    benchmarks += [ten_million, memory_of_the_search, large_panel] * large
    lines = [
        "| Work | Baseline | Ours | Baseline's | Ratio | Worst | Target | Met |",
        "|:--|:--|--:|--:|--:|--:|--:|:--|",
    ]
    for benchmark in (*benchmarks, memory_of_draws, start_up):
        for runs in zip_longest(*(list(benchmark(seed)) for seed in SEEDS)):
            lines.append(row([run for run in runs if run]))
            print(lines[-1], file=sys.stderr)
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "statsmodels")
    )
    machine = f"{platform.system()} with {os.cpu_count()} cores ({processor()})"
    return "\n".join(
        [*lines, "", f"Run on {machine}, Python {platform.python_version()}, {packages}.", ""]
    )
