"""A model as a program: its language, its analysis, and the steps derived from it."""
