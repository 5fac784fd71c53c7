"""The command `genem`."""
