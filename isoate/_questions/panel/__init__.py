"""Difference in differences: `cells` lays them out, `contrasts` matches, and `effects` combines."""
