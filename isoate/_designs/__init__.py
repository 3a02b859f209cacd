"""A file or a folder for each question, with its input, statistic, results and wording."""
