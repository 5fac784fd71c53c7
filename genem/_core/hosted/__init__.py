"""Compiled code whose passes over the data are run by the host.

The engine is traced as ever, but a sum over parts of the data stays one primitive, through
autodiff too. Each sum is compiled for one part, and NumPy joins the pieces. So threads, files,
devices and processes serve every model, and the engine knows of none of them.
"""
