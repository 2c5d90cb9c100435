"""Benchmarks. From the root of a clone, `python -m benchmarks` lists them and runs one."""
