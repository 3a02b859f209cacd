"""What can be said of several imputed data sets' analyses together."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from isoate._diagnostics.precision import SCORE_INTERVAL
from isoate._means.record import FitMetadata
from isoate._util.arrays import Floats
from isoate._util.findings import Note
from isoate._util.lazy import Lazy

_ADVICE = {
    SCORE_INTERVAL: "Report each data set's score interval beside this one, which is symmetric."
}


def pooled_metadata(
    metadata: Sequence[FitMetadata], cov_type: str, fraction_missing: Floats
) -> FitMetadata:
    """Keep what all analyses share, and one example of each kind of warning."""
    first, count = metadata[0], len(metadata)
    shared = [note for note in first.notes if all(note in each.notes for each in metadata)]
    others = [[note for note in each.notes if note not in shared] for each in metadata]
    kinds = Counter(kind for notes in others for kind in {note.category for note in notes})
    examples = {note.category: note for notes in reversed(others) for note in notes}
    notes = [
        replace(note, text=f"In {kinds[kind]} of {count} data sets, for example: {note.text}")
        for kind, note in examples.items()
    ]
    text = (
        f"Pooled over {count} imputed data sets by Rubin's rules, from {cov_type} standard errors. "
        f"The fraction of missing information is at most {fraction_missing.max():.2f}."
    )
    counts = {
        k: v for k, v in first.counts.items() if all(each.counts.get(k) == v for each in metadata)
    }
    counts |= {
        key: round(sum(each.counts[key] for each in metadata) / count) for key in ("given", "used")
    }
    settings = {
        k: v
        for k, v in first.settings.items()
        if all(each.settings.get(k) == v for each in metadata)
    }
    return replace(
        first,
        counts=counts,
        settings=settings | {"Imputations": f"{count:,}"},
        notes=(Note(text), *(note.advising(_ADVICE) for note in (*shared, *notes))),
        figures=Lazy(fraction_missing=fraction_missing),
    )
