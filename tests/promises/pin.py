"""Pin the installed release: ``python -m tests.promises.pin FOLDER``. Never remake a folder."""

import copy
import json
import pickle
import sys
from pathlib import Path

import isoate
from tests.promises import cases, defaults, designs, studies
from tests.support import quietly


def pin(folder):
    values = {}
    for name, study in defaults.STUDIES.items():
        results = study()
        kept = (
            {f"{name}_without_rows": copy.copy(results).remove_data()}
            if name in defaults.WITHOUT_ROWS
            else {}
        )
        for key, each in {name: results, **kept}.items():
            each.save(folder / f"{key}.pickle")
            values[key] = {"figures": designs.figures(each), "words": studies.words(each)}
    for name in cases.PICKLED_MODELS:
        (folder / f"{name}_model.pickle").write_bytes(pickle.dumps(cases.model(name), 4))
    for name, stage in cases.first_stages().items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(stage, 4))
        values[name] = {"figures": cases.first_stage_figures(name, stage)}
    results = designs.STUDIES["paper"]()
    for name, table in (("summary", results.summary()), ("table", isoate.compare([results]))):
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(table, 4))
        values[name] = {"text": str(table)}
    write_lines(folder / "values.json", values)
    write_lines(folder / "signatures.json", cases.signatures())


def write_lines(path, entries):
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with quietly():
        pin(Path(sys.argv[1]))
