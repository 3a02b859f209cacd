"""Checks of a sample, before anything is estimated."""

from dataclasses import replace

from isoate._data.sample import Sample
from isoate._diagnostics.overlap import one_arm_level_notes
from isoate._diagnostics.precision import sample_size_notes


def with_sample_checks(sample: Sample, estimand: str) -> Sample:
    """Note levels that one arm lacks, too many columns, and too few clusters."""
    notes = *one_arm_level_notes(sample, estimand), *sample_size_notes(sample)
    return replace(sample, notes=sample.notes + notes)
