"""Spaces of matrices: positive definite ones, frames and subspaces."""

from manifold_eikonal.spaces.matrices._frames import Grassmann, Stiefel
from manifold_eikonal.spaces.matrices._positive import SPD
