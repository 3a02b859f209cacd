"""What can be said of several imputed data sets' analyses together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from isoate._diagnostics.precision import SCORE_INTERVAL
from isoate._means.record import Counts, FitMetadata, Settings, Statistics
from isoate._util.arrays import Floats
from isoate._util.findings import Finding

_REMEDIES = {
    SCORE_INTERVAL: "Report each data set's score interval beside this one, which is symmetric."
}


def pooled_metadata(
    analyses: Sequence[FitMetadata], cov_type: str, fraction_missing: Floats
) -> FitMetadata:
    """Keep what all analyses share, and one example of each kind of warning."""
    first, count = analyses[0], len(analyses)
    shared = [note for note in first.notes if all(note in each.notes for each in analyses)]
    others = [[note for note in each.notes if note not in shared] for each in analyses]
    kinds = Counter(kind for notes in others for kind in {note.kind for note in notes})
    examples = {note.kind: note for notes in reversed(others) for note in notes}
    notes = [
        note.about(f"In {kinds[kind]} of {count} data sets, for example")
        for kind, note in examples.items()
    ]
    pooled = Finding(
        f"Pooled over {count} imputed data sets by Rubin's rules, from {cov_type} standard errors. "
        f"The fraction of missing information is at most {fraction_missing.max():.2f}."
    )
    counts = _in_common([each.counts for each in analyses])
    counts["given"] = round(sum(each.counts.given for each in analyses) / count)
    counts["used"] = round(sum(each.counts.used for each in analyses) / count)
    settings = _in_common([each.settings for each in analyses]) | {"imputations": f"{count:,}"}
    return replace(
        first,
        counts=Counts(**counts),
        settings=Settings(**settings),
        notes=(pooled, *(note.with_remedy_from(_REMEDIES) for note in (*shared, *notes))),
        statistics=Statistics(fraction_missing=fraction_missing),
    )


def _in_common(records: Sequence[Any]) -> dict[str, Any]:
    first, *others = map(asdict, records)
    return {key: value for key, value in first.items() if all(x[key] == value for x in others)}
