"""From points to features, and the networks that read them."""

from manifold_eikonal.fields.network._layers import store_by_columns
from manifold_eikonal.fields.network._lift import Lift, Lifted, main_directions
from manifold_eikonal.fields.network._networks import (
    ModifiedMLP,
    NetworkFactory,
    SharedEncoder,
    UserNetwork,
)
