"""The `manifold-eikonal` command."""
