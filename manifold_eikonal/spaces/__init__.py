"""The kinds of space, each a package of its own, and the specs by which a file rebuilds them."""

from manifold_eikonal.spaces._specs import describe, from_spec, rebuild, shown_facts
from manifold_eikonal.spaces.charts import (
    Euclidean,
    GaussianMixture,
    Hyperbolic,
    Hypersphere,
    Peaks,
    Torus,
    code_spec,
    from_code_spec,
    from_formula,
    from_immersion,
    from_metric,
)
from manifold_eikonal.spaces.clouds import PointCloud, Rows, new_cloud
from manifold_eikonal.spaces.grids import (
    check_grid_shape,
    check_stored_shape,
    cost_model,
    filled_from_nearest,
    speed_model,
    tensor_model,
    terrain,
)
from manifold_eikonal.spaces.maps import check_map_shape, occupancy, with_clearance
from manifold_eikonal.spaces.meshes import Mesh, Polygons, area_vectors, new_mesh

__all__ = [
    "Euclidean",
    "GaussianMixture",
    "Hyperbolic",
    "Hypersphere",
    "Mesh",
    "Peaks",
    "PointCloud",
    "Polygons",
    "Rows",
    "Torus",
    "area_vectors",
    "check_grid_shape",
    "check_map_shape",
    "check_stored_shape",
    "code_spec",
    "cost_model",
    "describe",
    "filled_from_nearest",
    "from_code_spec",
    "from_formula",
    "from_immersion",
    "from_metric",
    "from_spec",
    "new_cloud",
    "new_mesh",
    "occupancy",
    "rebuild",
    "shown_facts",
    "speed_model",
    "tensor_model",
    "terrain",
    "with_clearance",
]
