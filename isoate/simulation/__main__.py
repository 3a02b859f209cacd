"""Rebuild the tables of Xu and Otsu's paper beside their published cells."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from isoate._util.files import write_whole
from isoate.exceptions import IsoateError
from isoate.simulation._layout import agreement, paper_table
from isoate.simulation._paper import published_tables, replicate

_QUICK = {"sizes": [100, 1000], "n_samples": 100, "n_boot": 100}


def _parser() -> argparse.ArgumentParser:
    names = ", ".join(published_tables()["table"].unique())
    parser = argparse.ArgumentParser("python -m isoate.simulation", description=__doc__)
    add = parser.add_argument
    add("tables", nargs="*", metavar="TABLE", help=f"any of {names} (default: all)")
    add("--quick", action="store_true", help="N = 100 and 1,000, with 100 samples and 100 draws")
    add("--sizes", type=int, nargs="+", metavar="N", help="some of the paper's sample sizes")
    add("--samples", type=int, dest="n_samples", help="samples a cell (default: the paper's)")
    add("--draws", type=int, dest="n_boot", help="bootstrap draws a sample (default: 500)")
    add("--format", choices=("text", "csv", "latex"), default="text")
    add("--output", type=Path, help="a file to write in place of the standard output")
    add("--seed", type=int, default=0)
    add("--jobs", type=int, default=1, help="worker processes; -1 uses every core")
    add(
        "--folder",
        default="isoate-cells",
        help="where finished cells are kept, so that a stopped run resumes (default: %(default)s)",
    )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.output and not options.output.parent.is_dir():
        parser.error(f"the folder of --output does not exist: {options.output.parent}")
    given = {name: getattr(options, name) for name in _QUICK if getattr(options, name) is not None}
    try:
        cells = replicate(
            options.tables or None,
            **((_QUICK if options.quick else {}) | given),  # type: ignore[arg-type]
            rng=options.seed,
            n_jobs=options.jobs,
            folder=options.folder,
        )
    except (IsoateError, OSError) as error:
        parser.error(str(error))
    except KeyboardInterrupt:
        print(f"Stopped. Run again to resume from {options.folder}.", file=sys.stderr)
        return 130

    tables = [paper_table(cells, name) for name in cells["table"].unique()]
    if options.format == "csv":
        text = cells.to_csv(index=False, float_format="%.6g", lineterminator="\n")
    elif options.format == "latex":
        text = "\n".join(table.as_latex() for table in tables)
    else:
        text = "\n\n".join([*map(str, tables), agreement(cells)]) + "\n"
    if options.output:
        write_whole(options.output, text.encode())
    else:
        sys.stdout.write(text)
    return 0


if __name__ == "__main__":
    sys.exit(main())
