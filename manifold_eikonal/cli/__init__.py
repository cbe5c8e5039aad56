"""The `manifold-eikonal` command."""

from manifold_eikonal.cli._main import main, run_training
