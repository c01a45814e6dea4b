"""Measurements that write the tables in the docs: `python -m benchmarks NAME...`."""
