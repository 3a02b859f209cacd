"""From the text of a formula to design columns."""
