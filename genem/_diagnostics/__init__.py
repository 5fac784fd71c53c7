"""Checks by autodiff: of a point, and of a hand-written model."""
