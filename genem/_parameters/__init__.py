"""Constraints, fixed values and unconstrained coordinates."""
