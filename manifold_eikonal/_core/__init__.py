"""What every package needs: errors, files, compiled loops, devices and torch's modes."""

from manifold_eikonal._core._atomic import (
    PathLike,
    atomic_write,
    note_read,
    require_ending,
    write_text,
    writing,
)
from manifold_eikonal._core._compiled import (
    Array,
    Vector,
    compiled,
    compiled_inline,
    compiled_inner,
    compiled_vector,
    prefetch,
)
from manifold_eikonal._core._devices import (
    OnDevices,
    beside,
    checked_device,
    is_accelerator,
    is_out_of_memory,
    pairs_at_once,
    require_float64,
    room_on,
    steps_between_checks,
)
from manifold_eikonal._core._errors import (
    AccuracyWarning,
    DataWarning,
    InputError,
    TrainingError,
    cause_of,
    warn,
)
from manifold_eikonal._core._kernels import KERNELS, Kernel, references_only
from manifold_eikonal._core._lazy import BuildsOnce, built_once, kept, uncollected
from manifold_eikonal._core._lazy_derivatives import (
    LateRefusal,
    LinearMap,
    lazy_product,
    on_derivative,
    on_second_derivative,
    refusal,
    with_gradient_of,
)
from manifold_eikonal._core._modes import (
    exact_derivatives,
    in_plain_mode,
    is_tracked,
    is_under_vmap,
    ordinary,
    plainly,
    without_tracking,
)
from manifold_eikonal._core._pickling import PicklesAsRecord, register_pickling
from manifold_eikonal._core._progress import progress_bar, say
from manifold_eikonal._core._recomputing import in_chunks
from manifold_eikonal._core._records import (
    CHECKPOINT_FORMAT,
    FORMAT_VERSION,
    MODEL_FORMAT,
    RUN_FORMAT,
    SAMPLES_FORMAT,
    checksum_of,
    write_record,
)
from manifold_eikonal._core._subsampling import some_of
from manifold_eikonal._core._threads import in_threads, spans
from manifold_eikonal._core._waiting import building
