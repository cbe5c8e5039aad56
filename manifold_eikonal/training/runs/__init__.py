"""A run's folder, and its report."""

from manifold_eikonal.training.runs._continuing import continued_run
from manifold_eikonal.training.runs._report import scored_field, summary, warn_if_poor
from manifold_eikonal.training.runs._run import (
    Run,
    holds_run,
    require_unused,
    run_record,
)
