"""The paper's tables at its own numbers of samples, as Markdown."""

from isoate.simulation import replicate
from isoate.simulation._layout import agreement, paper_table
from tests.studies.tables import markdown
from tests.support import ROOT


def full_run():
    return replicate(n_jobs=None, folder=ROOT / "isoate-cells")


def replication():
    cells = full_run()
    return "\n".join(
        f"### {name}\n\n{paper_table(cells, name, bare=True).as_markdown()}"
        for name in cells["table"].unique()
    )


def replication_count():
    return agreement(full_run()) + "\n"


def against_one_to_one():
    cells = full_run().query("table in ('univariate', 'multivariate') and statistic == 'n_mse'")
    rows = {}
    for (design, n), pair in cells.groupby(["design", "n"], sort=False):
        isotonic, one_to_one = pair["stated"]
        rows.setdefault(design, {})[f"N = {n:,}"] = f"{1 - isotonic / one_to_one:.0%}"
    return markdown(rows, "Design")
