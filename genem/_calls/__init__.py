"""Checked input on the way into a public call, and messages on the way out."""
