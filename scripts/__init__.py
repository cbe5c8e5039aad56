"""Benchmarks, examples and the paper's reproduction. Run one as `python -m scripts.<name>`."""
