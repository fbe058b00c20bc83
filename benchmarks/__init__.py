"""Benchmarks; run each from the project root with `python -m benchmarks.<name>`."""
