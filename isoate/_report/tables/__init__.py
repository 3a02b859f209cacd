"""Tables, and their exports."""
