"""Maximum likelihood for a NumPyro model that the user wrote."""
