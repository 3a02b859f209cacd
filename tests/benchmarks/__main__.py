"""Time isoate beside its baselines, and write docs/measured/performance.md.

It takes about twenty minutes, and the row at ten million needs about 6 GB.
"""

import argparse
import os
import warnings
from pathlib import Path

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--catheterisation",
        type=Path,
        help="a CSV file of Connors and others' (1996) patients: rhc, d30, two more outcomes, "
        "and then the covariates",
    )
    parser.add_argument("--acic", type=Path, help="the folder of ACIC 2016, as for its study")
    given = parser.parse_args()

    # Before NumPy loads, and for every child process.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[variable] = "1"

    warnings.simplefilter("ignore", UserWarning)

    from tests.benchmarks.report import report
    from tests.support import ROOT

    text = report(given.catheterisation, given.acic)
    (ROOT / "docs" / "measured" / "performance.md").write_text(text, encoding="utf-8")
    print(text)
