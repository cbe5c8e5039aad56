"""Smooth charts, as a kind of space: the built-in ones, formulas and Python code."""

from manifold_eikonal.spaces.charts._builtin import (
    Euclidean,
    GaussianMixture,
    Hyperbolic,
    Hypersphere,
    Peaks,
    Torus,
)
from manifold_eikonal.spaces.charts._chart import Chart
from manifold_eikonal.spaces.charts._code import (
    code_spec,
    from_code_spec,
    from_immersion,
    from_metric,
)
from manifold_eikonal.spaces.charts._formula import from_formula
from manifold_eikonal.spaces.charts._poles import Pole

__all__ = [
    "Chart",
    "Euclidean",
    "GaussianMixture",
    "Hyperbolic",
    "Hypersphere",
    "Peaks",
    "Pole",
    "Torus",
    "code_spec",
    "from_code_spec",
    "from_formula",
    "from_immersion",
    "from_metric",
]
