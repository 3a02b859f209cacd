"""The files that each release saved, and the figures that it gave."""

import json
from pathlib import Path

import numpy as np

FOLDERS = {version: Path(__file__).parent / f"version{version}" for version in (1, 2, 3, 4)}
VALUES = {key: json.loads((folder / "values.json").read_text()) for key, folder in FOLDERS.items()}


def saved_results(version):
    return [name for name, entry in VALUES[version].items() if "words" in entry]


def assert_figures(found, pinned, keys=None, leave_out=()):
    for key, expected in pinned["figures"].items():
        if (keys is None or key in keys) and key not in leave_out:
            np.testing.assert_allclose(found[key], expected, rtol=1e-6, atol=1e-7, err_msg=key)
