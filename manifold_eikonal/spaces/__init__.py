"""The kinds of space, each a package of its own, and the specs by which a file rebuilds them."""

from manifold_eikonal.spaces._specs import describe, from_spec, rebuild, shown_facts
from manifold_eikonal.spaces.charts import (
    DirectedGeometry,
    Euclidean,
    GaussianMixture,
    Hyperbolic,
    Hypersphere,
    Peaks,
    Rotations,
    Sphere,
    Torus,
    density,
    from_constraint,
    from_finsler,
    from_fisher,
    from_formula,
    from_immersion,
    from_metric,
    own_manifold,
)
from manifold_eikonal.spaces.clouds import PointCloud, Rows, check_cloud_shape, new_cloud
from manifold_eikonal.spaces.grids import (
    GridValues,
    check_grid_shape,
    check_mapped_nodes,
    check_stored_shape,
    cost_model,
    filled_from_nearest,
    image_model,
    join_diagonals,
    pace_of,
    sensitivities,
    speed_model,
    tensor_model,
    terrain,
    walking_model,
    warn_of_diagonals,
    wind_model,
)
from manifold_eikonal.spaces.maps import check_map_shape, occupancy, with_clearance
from manifold_eikonal.spaces.matrices import SPD, Grassmann, Stiefel
from manifold_eikonal.spaces.meshes import (
    Mesh,
    Polygons,
    Surface,
    area_vectors,
    check_face_count,
    evened,
    mesh_spec,
    new_mesh,
    repaired,
    surface_of,
    welded,
)
from manifold_eikonal.spaces.products import Product, product
