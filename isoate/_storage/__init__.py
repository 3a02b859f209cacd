"""Saved files: one writer, and a reader for each format version."""
