"""The local average treatment effect, from a 0/1 instrument."""
