"""A posterior as a set of weighted points. Each kind of distribution has one rule."""
