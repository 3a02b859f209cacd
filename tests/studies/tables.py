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
PAPER = {"flexible": False}
FIELD = {
    "Default": (IsotonicMatching, {}),
    "The paper's": (IsotonicMatching, PAPER),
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
            f"N = {n:,}": run(design, {"": quick(design, **PAPER)}, n, 2000)
            .summary_frame()["coverage"]
            .item()
            for n in (100, 1000)
        }

        def pieces(data, number, design=design):
            results = fit(design.formula, data, **PAPER)
            variance = results.variance_components["variance"]
            without = (variance["(m+M)^2"] + variance["small-sample"]) / variance["total"]
            covers = np.abs(results.index_params - 3**-0.5) < 1.96 * results.index_bse
            return without, covers.mean() if len(covers) > 1 else np.nan

        columns = ("Variance without A, as a multiple", "Index coefficients' coverage")
        rows[name] |= dict(zip(columns, on_samples(design, pieces, n_samples=400), strict=True))
    return markdown(rows, "Design")


def both_estimators(design, n, count):
    """One fit gives the default's estimate and the paper's, with their errors and warnings."""

    def one(number):
        default = fit(
            design.formula,
            design.sample(n, rng=[0, number]),
            estimand=design.estimand,
            groups=design.groups,
        )
        figures = {}
        for name, results in (("default", default), ("paper", default.uncorrected)):
            row = results.summary_frame().iloc[0]
            covers = row["ci_lower"] <= design.truth <= row["ci_upper"]
            figures[name, "n_mse"] = n * (row["coef"] - design.truth) ** 2
            figures[name, "coverage"] = covers
            figures[name, "warned"] = bool(results.warnings)
            figures[name, "silent_miss"] = not covers and not results.warnings
        return figures

    fits = pd.DataFrame(Parallel()(delayed(one)(number) for number in range(count)), dtype=float)
    fits.columns = pd.MultiIndex.from_tuples(fits.columns)
    return [
        fits[name].mean().combine_first(pd.Series({"n_mse_se": fits[name, "n_mse"].sem()}))
        for name in ("default", "paper")
    ]


def built_in_designs():
    rows = {}
    for name, design in DESIGNS.items():
        count = {"rare": 100, "noise": 60, "weak": 100, "kang_schafer": 100}.get(name, 200)
        default, paper = both_estimators(design, 10_000 if name == "rare" else 1000, count)
        rows[name] = {
            "Default": error_and_coverage(default),
            "Default warns": default["warned"],
            "The paper's": error_and_coverage(paper),
            "It warns": paper["warned"],
            "It misses in silence": paper["silent_miss"],
        }
    return markdown(rows, "Design")


def small_samples():
    rows = {}
    for name, design in DESIGNS.items():
        if name not in (*PAPERS, "rare", "noise", "weak"):
            default, paper = map(error_and_coverage, both_estimators(design, 100, 200))
            rows[name] = {"Default": default, "The paper's": paper}
    return markdown(rows, "Design")


def paper_designs():
    rows = {}
    for name in PAPERS:
        for n in (100, 1000):
            default, paper = both_estimators(DESIGNS[name], n, 1000)
            rows[f"{name}, N = {n:,}"] = {
                "Default": error_and_coverage(default),
                "The paper's": error_and_coverage(paper),
                "Ratio": f"{default['n_mse'] / paper['n_mse']:.2f}",
                "Default warns": default["warned"],
                "The paper's warns": paper["warned"],
            }
    return markdown(rows, "Design")


def strong_instruments():
    """Our standard error over AIPW's, where a term that the formula lacks drives only treatment."""
    terms = {
        "A product": lambda x: 1.5 * x[1] * x[2],
        "A square": lambda x: 1.2 * (x[2] ** 2 - 1),
        "A step": lambda x: 3 * (np.abs(x[2]) > 0.7) - 1.5,
    }

    def one(term, strength, number):
        rng = np.random.default_rng([9, number])
        x = rng.normal(size=(4, 2000))
        treated = strength * term(x) + 0.5 * x[0] > rng.logistic(size=2000)
        outcome = x[0] + 0.5 * x[1] + 0.5 * treated + rng.normal(size=2000)
        with quietly():
            ours, theirs = (
                each(outcome, treated, x.T).fit(n_boot=0, checks=False).bse["ATE"]
                for each in (IsotonicMatching, isoate.AIPW)
            )
        return ours / theirs

    rows = {name: {} for name in terms}
    for name, term in terms.items():
        for heading, strength in (("Strong", 1), ("Twice as strong", 2)):
            ratios = Parallel()(delayed(one)(term, strength, number) for number in range(100))
            rows[name][heading] = f"{np.mean(ratios):.2f} ({np.median(ratios):.2f})"
    return markdown(rows, "Term")


def hard():
    rows = {}
    for name, design in designs.HARD.items():
        refuses = design.weights or design.groups
        field = {key: each for key, each in FIELD.items() if not (refuses and key == "1:1")}
        figures = run(design, field, n_samples=200).summary_frame()
        rows[name] = {
            key: f"{row.silent_miss:.3f} ({row.coverage:.2f})" for key, row in figures.iterrows()
        }
    return markdown(rows, "Design")


def false_alarms():
    return markdown(
        {
            design.name: run(design, FIELD, n_samples=200).summary_frame()["warned"].to_dict()
            for design in (*map(DESIGNS.get, PAPERS), designs.DISCRETE)
        },
        "Design",
    )


def few_events():
    design = designs.HARD["few events"]

    def covers(data, number):
        results = fit(design.formula, data)
        limits = results.conf_int().to_numpy()
        within = (limits[0] >= -1).all() and (limits[1:] >= 0).all() and (limits <= 1).all()
        return [limits[0, 0] <= design.truth <= limits[0, 1], within]

    names = "The interval covers", "It is in range"
    rows = {
        f"N = {n:,}": dict(zip(names, on_samples(design, covers, n), strict=True))
        for n in (400, 1000)
    }
    return markdown(rows, "Size")


def extensions():
    rows, off_index, truths = {}, DESIGNS["off_index"], designs.off_index_truths()
    for estimand, truth in truths.items():

        def covers(data, number, estimand=estimand, truth=truth):
            limits = fit(off_index.formula, data, estimand=estimand, **PAPER).conf_int()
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
        figures = run(design, {name: quick(design, **PAPER, **options)}, n).summary_frame()
        rows[name] = {"Effect": figures["coverage"].item()}
    return markdown(rows, "Case")


def bootstrap():
    rows, methods = {}, ("normal", "basic", "percentile")
    cases = {
        "multivariate": (DESIGNS["multivariate"], {}, 1000),
        "product": (DESIGNS["product"], {}, 300),
        "poor_overlap": (DESIGNS["poor_overlap"], {}, 500),
        "multivariate, uncorrected": (DESIGNS["multivariate"], PAPER, 1000),
        "off_index, uncorrected": (DESIGNS["off_index"], PAPER, 1000),
        "steep_link, adjusted": (DESIGNS["steep_link"], PAPER | {"adjust": True}, 100),
    }
    for name, (design, options, n) in cases.items():

        def covers(data, number, design=design, options=options):
            model = IsotonicMatching.from_formula(
                design.formula, data, estimand=design.estimand, **options
            )
            results = model.fit("bootstrap", 200, rng=number, checks=False)
            limits = [results.conf_int(method=method).iloc[0] for method in methods]
            return [low < design.truth < high for low, high in limits]

        figures = on_samples(design, covers, n, 500)
        rows[f"{name}, N = {n:,}"] = dict(zip(methods, figures, strict=True))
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
