"""From a sample to an index, blocks and an effect, in NumPy and SciPy alone."""
