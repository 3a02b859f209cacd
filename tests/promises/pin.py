"""Pin the installed release: ``python -m tests.promises.pin FOLDER``. Never remake a folder."""

import json
import pickle
import sys
from pathlib import Path

from tests.promises import cases
from tests.support import quietly


def pin(folder):
    values = {}
    for name in cases.MODELS:
        model = cases.model(name)
        results = cases.fitted(model)
        results.save(folder / f"{name}.pickle")
        values[name] = {"figures": cases.figures(results), "notes": results.notes}
        if name in cases.PICKLED_MODELS:
            (folder / f"{name}_model.pickle").write_bytes(pickle.dumps(model, 4))
    for name, stage in cases.first_stages().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stage, 4))
        values[name] = {"figures": cases.first_stage_figures(name, stage)}
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in values.items()]
    (folder / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in cases.signatures().items()]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with quietly():
        pin(Path(sys.argv[1]))
