"""Keep finished cells on disk, so that a stopped run resumes."""

import json
import re
from dataclasses import asdict
from pathlib import Path

from isoate._util.files import write_whole
from isoate._version import __version__
from isoate.simulation._replication import PublishedCell


def simulate_once(
    cell: PublishedCell, folder: Path | None, n_jobs: int | None
) -> dict[str, tuple[float, float]]:
    """Read a cell's figures from the folder, or simulate them and write them there."""
    if folder is None:
        return cell.simulate(n_jobs)
    settings = asdict(cell)
    path = folder / (re.sub(r"[^\w.]+", "-", " ".join(map(str, settings.values()))) + ".json")
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if stored["cell"] == settings and stored["version"] == __version__:
            return {name: (value, error) for name, (value, error) in stored["figures"].items()}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        pass  # not finished, or damaged: simulating again gives the same figures
    folder.mkdir(parents=True, exist_ok=True)
    figures = cell.simulate(n_jobs)
    stored = {"cell": settings, "version": __version__, "figures": figures}
    write_whole(path, json.dumps(stored).encode())
    return figures
