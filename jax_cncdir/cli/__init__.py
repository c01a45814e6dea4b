"""The `cncdir` command. It uses the rest of the package, and nothing uses it."""
