"""Time isoate beside its baselines: ``python -m tests.benchmarks [--skip-large]``.

It writes docs/measured/performance.md. The rows at ten million need about 5 GB.
"""

import os
import sys
import warnings

if __name__ == "__main__":
    # Before NumPy loads, and for every child process.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ[variable] = "1"

    warnings.simplefilter("ignore", UserWarning)

    from tests.benchmarks.targets import report
    from tests.support import ROOT

    text = report(large="--skip-large" not in sys.argv)
    if "--skip-large" not in sys.argv:
        (ROOT / "docs" / "measured" / "performance.md").write_text(text, encoding="utf-8")
    print(text)
