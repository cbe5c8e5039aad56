"""Train a distance field: `python train.py manifold=peaks`. See `--help` for the settings."""

import sys

from manifold_eikonal.cli import run_training

if __name__ == "__main__":
    run_training(sys.argv[1:])
