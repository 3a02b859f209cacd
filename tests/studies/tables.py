"""Each study returns Markdown. All use seed 0."""

from dataclasses import replace

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import isoate
from isoate import IsotonicMatching
from isoate.simulation import DESIGNS, monte_carlo
from tests.studies import designs
from tests.support import fit, quietly

PAPERS = "univariate", "near_boundary", "multivariate"
FIELD = {
    "Isotonic": (IsotonicMatching, {}),
    "Flexible": (IsotonicMatching, {"flexible": True}),
    "1:1": (isoate.NearestNeighborMatching, {}),
    "Radius 0.02": (isoate.RadiusMatching, {"radius": 0.02}),
    "5 strata": (isoate.Stratification, {}),
    "IPW": (isoate.IPW, {}),
    "AIPW": (isoate.AIPW, {}),
}


def quick(design, estimator=IsotonicMatching, **options):
    """An estimator without its checks, for tables that show no warnings."""
    given = {
        "estimand": design.estimand,
        "weights": design.weights,
        "groups": design.groups,
        **options,
    }
    return lambda data, seed: estimator.from_formula(design.formula, data, **given).fit(
        n_boot=0, checks=False
    )


def error_and_coverage(row):
    return f"{row.n_mse:,.2f} ± {row.n_mse_se:,.2f} ({row.coverage:.3f})"


def markdown(rows, corner):
    return isoate.as_table(
        pd.DataFrame.from_dict(rows, orient="index").rename_axis(corner)
    ).as_markdown()


def run(design, estimators=None, n=None, n_samples=1000):
    n = n or (10_000 if design.name == "rare" else 1000)
    return monte_carlo(design, estimators, n=n, n_samples=n_samples, rng=0, n_jobs=None)


def on_samples(design, measure, n=1000, n_samples=1000):
    """Average any figures of a sample."""

    def one(number):
        with quietly():
            return measure(design.sample(n, rng=[0, number]), number)

    return np.mean(Parallel()(delayed(one)(number) for number in range(n_samples)), axis=0)


def coverage():
    rows = {}
    for name in ("univariate", "near_boundary", "multivariate", "off_index", "steep_link"):
        design = DESIGNS[name]
        rows[name] = {
            f"N = {n:,}": run(design, {"": quick(design)}, n, 2000)
            .summary_frame()["coverage"]
            .item()
            for n in (100, 1000)
        }

        def pieces(data, number, design=design):
            results = fit(design.formula, data)
            variance = results.variance_components["variance"]
            without = (variance["(m+M)^2"] + variance["small-sample"]) / variance["total"]
            covers = np.abs(results.index_params - 3**-0.5) < 1.96 * results.index_bse
            return without, covers.mean() if len(covers) > 1 else np.nan

        columns = ("Variance without A, as a multiple", "Index coefficients' coverage")
        rows[name] |= dict(zip(columns, on_samples(design, pieces, n_samples=400), strict=True))
    return markdown(rows, "Design")


def flexible():
    rows = {}
    for name, design in DESIGNS.items():
        count = {"rare": 200, "noise": 150, "weak": 300, "kang_schafer": 300}.get(name, 400)
        figures = run(
            design,
            {"paper": IsotonicMatching, "flexible": quick(design, flexible=True)},
            n_samples=count,
        )
        paper, searched = (row for _, row in figures.summary_frame().iterrows())
        rows[name] = {
            "Default": error_and_coverage(paper),
            "Default warns": paper["warned"],
            "Default misses in silence": paper["silent_miss"],
            "Flexible": error_and_coverage(searched),
        }
    return markdown(rows, "Design")


def flexible_small():
    rows = {}
    for name, design in DESIGNS.items():
        if name not in ("rare", "noise"):
            field = {
                "Default": quick(design),
                "Adjusted": quick(design, adjust=True),
                "Flexible": quick(design, flexible=True),
            }
            count = 1500 if name in PAPERS else 300
            figures = run(design, field, 100, count).summary_frame()
            rows[name] = {key: error_and_coverage(row) for key, row in figures.iterrows()}
    return markdown(rows, "Design")


def hard():
    rows = {}
    for name, design in designs.HARD.items():
        refuses = design.weights or design.groups
        field = {key: each for key, each in FIELD.items() if not (refuses and key == "1:1")}
        figures = run(design, field, n_samples=400).summary_frame()
        rows[name] = {
            key: f"{row.silent_miss:.3f} ({row.coverage:.2f})" for key, row in figures.iterrows()
        }
    return markdown(rows, "Design")


def false_alarms():
    return markdown(
        {
            design.name: run(design, FIELD, n_samples=400).summary_frame()["warned"].to_dict()
            for design in (*map(DESIGNS.get, PAPERS), designs.DISCRETE)
        },
        "Design",
    )


def few_events():
    design = designs.HARD["few events"]

    def covers(data, number):
        results = fit(design.formula, data)
        shown, normal = results.summary_frame(), results.conf_int()
        limits = shown[["ci_lower", "ci_upper"]].to_numpy()
        within = (limits[0] >= -1).all() and (limits[1:] >= 0).all() and (limits <= 1).all()
        return [low <= design.truth <= high for low, high in (normal.iloc[0], limits[0])] + [within]

    names = "Normal covers", "The summary's covers", "It is in range"
    rows = {
        f"N = {n:,}": dict(zip(names, on_samples(design, covers, n), strict=True))
        for n in (400, 1000)
    }
    return markdown(rows, "Size")


def extensions():
    rows, off_index, truths = {}, DESIGNS["off_index"], designs.off_index_truths()
    for estimand, truth in truths.items():

        def covers(data, number, estimand=estimand, truth=truth):
            limits = fit(off_index.formula, data, estimand=estimand).conf_int()
            return ((limits[0] < truth) & (truth < limits[1])).to_numpy()

        figures = on_samples(off_index, covers)
        rows[f"off_index, {estimand.upper()}"] = dict(
            zip(("Effect", "POM0", "POM1"), figures, strict=True)
        )
    cases = {
        "sampling weights": (designs.WEIGHTED, {}, None),
        "sampling weights, ignored": (replace(designs.WEIGHTED, weights=None), {}, None),
        "clusters": (designs.CLUSTERED, {}, 2000),
        "clusters, ignored": (replace(designs.CLUSTERED, groups=None), {}, 2000),
        "rare, smaller-arm": (DESIGNS["rare"], {"boundary": "smaller-arm"}, None),
        "gentle rare, smaller-arm": (designs.GENTLE_RARE, {"boundary": "smaller-arm"}, 10_000),
        "gentle rare, adjusted": (designs.GENTLE_RARE, {"adjust": True}, 10_000),
    }
    for name, (design, options, n) in cases.items():
        figures = run(design, {name: quick(design, **options)}, n).summary_frame()
        rows[name] = {"Effect": figures["coverage"].item()}
    return markdown(rows, "Case")


def bootstrap():
    rows, methods = {}, ("normal", "basic", "percentile")
    cases = {
        "multivariate": (DESIGNS["multivariate"], {}, 1000),
        "off_index": (DESIGNS["off_index"], {}, 1000),
        "steep_link at N = 100, adjusted": (DESIGNS["steep_link"], {"adjust": True}, 100),
    }
    for name, (design, options, n) in cases.items():

        def covers(data, number, design=design, options=options):
            model = IsotonicMatching.from_formula(design.formula, data, **options)
            results = model.fit("bootstrap", 200, rng=number)
            limits = [results.conf_int(method=method).iloc[0] for method in methods]
            return [low < design.truth < high for low, high in limits]

        rows[name] = dict(zip(methods, on_samples(design, covers, n, 500), strict=True))
    return markdown(rows, "Case")


def estimators():
    rows, failed = {}, 0
    for name, design in list(DESIGNS.items())[:8]:
        field = {key: quick(design, each, **options) for key, (each, options) in FIELD.items()}
        figures = run(design, field, n_samples=300).summary_frame()
        failed += figures["failed"].sum()
        rows[name] = {
            estimator: f"{row.n_mse:.1f} ± {row.n_mse_se:.1f} ({row.coverage:.2f})"
            for estimator, row in figures.iterrows()
        }
    return markdown(rows, "Design") + f"\nFits refused, over the whole table: {failed}.\n"
