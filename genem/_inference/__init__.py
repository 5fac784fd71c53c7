"""E-steps: the posterior of each kind of latent, as weighted points."""
