"""From a formula and columns to one frozen sample of clean arrays and labels."""
