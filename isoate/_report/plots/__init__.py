"""Grey plots for a paper. None draws a mark for each row."""
