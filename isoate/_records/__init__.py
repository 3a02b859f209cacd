"""What a fit found, as results, checks, reports and files read it."""
