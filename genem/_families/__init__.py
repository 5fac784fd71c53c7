"""The mathematics of families of distributions, shared by programs and the included models."""
