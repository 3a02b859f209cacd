"""From a sample to an index, blocks and a match. Nothing here sees an outcome but the search."""
