"""The M-step for parameters that have no closed form."""
