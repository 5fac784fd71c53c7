"""Densities, sufficient statistics and their maximisers, for programs and the included models."""
