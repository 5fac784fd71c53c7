"""A traced function, run by NumPy.

XLA takes about a millisecond to compile each operation, and NumPy about a microsecond to perform
one on a small array. So starts, checks and summaries, which run a few times, are not compiled.
"""
