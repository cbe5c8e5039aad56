"""The benchmarks, and the reproduction of the paper."""
