"""What a user holds after a fit: estimates, and the views of their weights."""
