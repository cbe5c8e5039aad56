"""The `manifold-eikonal` command."""

from manifold_eikonal.cli._main import main, run_training

__all__ = ["main", "run_training"]
