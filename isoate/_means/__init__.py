"""From weights and an outcome to two means, and how each row moves them."""
