"""The hubs' table, the bounds that it gives, and the gate that blends them in."""

from manifold_eikonal.fields.hubs import _minplus
from manifold_eikonal.fields.hubs._early_exit import EarlyExit, chosen_early_exit
from manifold_eikonal.fields.hubs._gate import Gate
from manifold_eikonal.fields.hubs._hubs import (
    BufferedHubs,
    Hubs,
    Located,
    hub_record,
    needs_float32,
)
from manifold_eikonal.fields.hubs._packing import packed_hubs, unpacked_hubs
from manifold_eikonal.fields.hubs._steering import steering
