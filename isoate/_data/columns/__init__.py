"""From the columns of any table to plain arrays."""
