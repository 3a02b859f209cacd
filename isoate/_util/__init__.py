"""Array aliases, option checks, notes, seeds and the parallel map: no statistics."""
