"""Checks, balance, overlap and sensitivity. They read, and never change an estimate."""
