"""How the effect varies: its projection on some terms, or on a spline of one variable."""
