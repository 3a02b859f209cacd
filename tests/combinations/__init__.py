"""The checks that every question must pass, with every option. They use public names only."""
