"""Pickling manifolds, fields and estimators so that no later change of layout can break them."""

from manifold_eikonal.pickles._installing import install_pickling
from manifold_eikonal.pickles._records import unpickle
