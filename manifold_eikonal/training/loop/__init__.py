"""The Lightning classes, and the loss."""

from manifold_eikonal.training.loop._callbacks import Recorder, Stopper, without_accuracy_warnings
from manifold_eikonal.training.loop._data import Batch, EikonalDataModule
from manifold_eikonal.training.loop._module import EikonalModule
from manifold_eikonal.training.loop._plateau import Plateau
from manifold_eikonal.training.loop._trainer import (
    contained,
    make_trainer,
    plain_failures,
)
