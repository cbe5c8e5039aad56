"""What a field learns from: anchor paths, hubs, labels and sampled pairs."""

from manifold_eikonal.training.supervision._anchors import AnchorPairs, draw_anchor_pairs
from manifold_eikonal.training.supervision._early_exit import network_labels
from manifold_eikonal.training.supervision._labels import labelled_among, with_labels
from manifold_eikonal.training.supervision._preparation import prepared
from manifold_eikonal.training.supervision._rounds import next_round
from manifold_eikonal.training.supervision._samplers import (
    PairSampler,
    checked_sampler,
    curvature_samples,
    keyed_generator,
)
from manifold_eikonal.training.supervision._samples import (
    HeldOut,
    Samples,
    SampleStore,
    split_held_out,
)
from manifold_eikonal.training.supervision._shared_work import SharedWork
