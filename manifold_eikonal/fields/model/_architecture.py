"""The sizes and choices that define a model, and the network that they describe."""

from dataclasses import dataclass

from manifold_eikonal._core import InputError
from manifold_eikonal.fields.network import (
    Lift,
    ModifiedMLP,
    NetworkFactory,
    SharedEncoder,
    UserNetwork,
)

NETWORKS = ("shared_encoder", "modified_mlp")
CUSTOM_NETWORK = "custom"


@dataclass(frozen=True)
class Architecture:
    """The plain values that, with the weights, define a model."""

    network: str
    width: int
    depth: int
    head_width: int
    head_depth: int
    branches: int
    creases: int
    fourier_features: int
    fourier_scale: float
    upper_bound: bool
    single_point: bool
    gated: bool = False
    hub_features: int = 0
    cone: bool = False


def build_network(
    architecture: Architecture, lift: Lift, custom: NetworkFactory | None
) -> SharedEncoder | ModifiedMLP | UserNetwork:
    inputs, directed = lift.size + architecture.hub_features, lift.space.geometry.directed
    if architecture.network == "shared_encoder":
        return SharedEncoder(
            inputs,
            architecture.width,
            architecture.depth,
            architecture.head_width,
            architecture.head_depth,
            architecture.branches,
            architecture.creases,
            architecture.fourier_features,
            architecture.fourier_scale,
            directed,
            bool(architecture.cone),
        )
    if architecture.network == "modified_mlp":
        return ModifiedMLP(
            lift.chart_size,
            architecture.width,
            architecture.depth,
            architecture.single_point,
            directed,
        )
    if architecture.network == CUSTOM_NETWORK:
        return UserNetwork(custom, inputs, directed)
    raise InputError(
        f"Unknown network {architecture.network!r}. Choose one of {', '.join(NETWORKS)}."
    )
