"""E-steps: one `Inference` for each kind of latent, and the rules and recursions behind them."""
