"""Switching the pickles on, which importing the package does."""

from manifold_eikonal._core import register_pickling
from manifold_eikonal.pickles._bare_objects import take_state
from manifold_eikonal.pickles._records import reduced
from manifold_eikonal.pickles._stand_ins import install_stand_ins


def install_pickling() -> None:
    register_pickling(reduced, take_state)
    install_stand_ins()
