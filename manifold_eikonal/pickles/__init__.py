"""Pickling manifolds, fields and estimators so that no later change of layout can break them."""

from manifold_eikonal.pickles._bare_objects import take_state
from manifold_eikonal.pickles._records import reduced, unpickle
from manifold_eikonal.pickles._stand_ins import install_stand_ins

__all__ = ["install_stand_ins", "reduced", "take_state", "unpickle"]
