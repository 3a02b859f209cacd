"""The public models of one effect: isotonic matching, and each other method."""
