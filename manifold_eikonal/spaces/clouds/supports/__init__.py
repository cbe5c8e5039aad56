"""What a cloud's points are taken to lie on: a sheet of patches, or a web of chords."""

from manifold_eikonal.spaces.clouds.supports._patches import (
    Patches,
    fit_patches,
    noise_of,
    with_creases,
)
from manifold_eikonal.spaces.clouds.supports._sheet import Sheet
from manifold_eikonal.spaces.clouds.supports._support import Support, chord_lengths, parts_of
from manifold_eikonal.spaces.clouds.supports._web import Web
