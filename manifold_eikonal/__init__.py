"""Learn the geodesic distance of a Riemannian manifold once, then query it millions of times.

The names in `__all__` are the public interface; modules that start with `_` are private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from manifold_eikonal._core import AccuracyWarning, DataWarning, InputError, TrainingError
from manifold_eikonal.fields import DistanceField
from manifold_eikonal.formats import install_pickling as _install_pickling
from manifold_eikonal.formats import unpickle as _unpickle  # noqa: F401 (every pickle names it)
from manifold_eikonal.geodesics import Paths, exp, log, parallel_transport, shortest_path
from manifold_eikonal.geometry import Manifold
from manifold_eikonal.io import (
    from_costs,
    from_density,
    from_heights,
    from_image,
    from_mesh,
    from_occupancy,
    from_points,
    from_speeds,
    from_tensors,
    from_walking,
    from_wind,
    load,
    write_distance_map,
    write_geojson,
    write_geotiff,
)
from manifold_eikonal.nearest import DistanceMap, distance_map
from manifold_eikonal.spaces import (
    SPD,
    Euclidean,
    GaussianMixture,
    Grassmann,
    Hyperbolic,
    Hypersphere,
    Peaks,
    Rotations,
    Sphere,
    Stiefel,
    Torus,
    from_constraint,
    from_finsler,
    from_fisher,
    from_formula,
    from_immersion,
    from_metric,
    product,
    sensitivities,
)

if TYPE_CHECKING:
    from manifold_eikonal import baselines, plots
    from manifold_eikonal.statistics import (
        FrechetMean,
        FrechetRegression,
        GeometricMedian,
        Isomap,
        KMeans,
        TangentPCA,
    )
    from manifold_eikonal.training import fit

__version__ = "0.1.0"
__all__ = [
    "SPD",
    "AccuracyWarning",
    "DataWarning",
    "DistanceField",
    "DistanceMap",
    "Euclidean",
    "FrechetMean",
    "FrechetRegression",
    "GaussianMixture",
    "GeometricMedian",
    "Grassmann",
    "Hyperbolic",
    "Hypersphere",
    "InputError",
    "Isomap",
    "KMeans",
    "Manifold",
    "Paths",
    "Peaks",
    "Rotations",
    "Sphere",
    "Stiefel",
    "TangentPCA",
    "Torus",
    "TrainingError",
    "baselines",
    "distance_map",
    "exp",
    "fit",
    "from_constraint",
    "from_costs",
    "from_density",
    "from_finsler",
    "from_fisher",
    "from_formula",
    "from_heights",
    "from_image",
    "from_immersion",
    "from_mesh",
    "from_metric",
    "from_occupancy",
    "from_points",
    "from_speeds",
    "from_tensors",
    "from_walking",
    "from_wind",
    "load",
    "log",
    "parallel_transport",
    "plots",
    "product",
    "sensitivities",
    "shortest_path",
    "write_distance_map",
    "write_geojson",
    "write_geotiff",
]

_install_pickling()

# Imported on first use, so that a query loads no Lightning, Hydra, matplotlib or scikit-learn.
_ON_FIRST_USE = {
    "FrechetMean": "statistics",
    "FrechetRegression": "statistics",
    "GeometricMedian": "statistics",
    "Isomap": "statistics",
    "KMeans": "statistics",
    "TangentPCA": "statistics",
    "fit": "training",
    "baselines": "baselines",
    "plots": "plots",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_ON_FIRST_USE[name]}")
    return module if _ON_FIRST_USE[name] == name else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)
