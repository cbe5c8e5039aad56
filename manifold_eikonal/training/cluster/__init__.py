"""The processes that share a run, and SLURM."""

from manifold_eikonal.training.cluster._gpus import own_gpu
from manifold_eikonal.training.cluster._ranks import Ranks
from manifold_eikonal.training.cluster._slurm import (
    NOTICE,
    WARNING_SIGNALS,
    TimeIsUp,
    folder_named_after_job,
    is_first_rank,
    launched_by_others,
    nodes,
    require_matching_tasks,
    tasks,
    tasks_advice,
    was_requeued,
)
