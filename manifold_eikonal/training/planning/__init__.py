"""From a config and a survey of the manifold to complete settings."""

from manifold_eikonal.training.planning._choices import build_model, complete
from manifold_eikonal.training.planning._composing import (
    EXTRA_GROUPS,
    checked_overrides,
    code_of,
    compose_config,
    config_errors,
    config_folder,
    manifold_of,
    overrides_by_key,
    points_of,
    restore_extras,
    settings_of,
)
from manifold_eikonal.training.planning._devices import accelerator_of, wants_several_ranks
from manifold_eikonal.training.planning._own_code import CODE_GROUPS, OwnCode
from manifold_eikonal.training.planning._plan import Draft, Plan, with_sampler
from manifold_eikonal.training.planning._regimes import batch_shares
from manifold_eikonal.training.planning._settings import (
    LossSettings,
    OptimizerSettings,
    Settings,
    flattened,
    read_settings,
    time_limit,
)
from manifold_eikonal.training.planning._survey import Survey, node_cost
