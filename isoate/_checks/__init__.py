"""Balance, overlap and hidden confounding, and the checks that give notes and warnings."""
