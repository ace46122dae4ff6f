"""Measurements behind the manual's figures; run them as `python -m benchmarks.<name>`."""
