"""Bundled data sets, the file reader and checks of compositions. Nothing here uses JAX."""
