"""The list of all kinds of space, by which a file describes a manifold and rebuilds it."""

from manifold_eikonal.manifolds._recipes import describe, rebuild, shown_facts

__all__ = ["describe", "rebuild", "shown_facts"]
