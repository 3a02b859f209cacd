"""Find the terms of the score and of the outcome, in the line of Friedman's MARS."""
