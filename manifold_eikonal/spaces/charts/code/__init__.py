"""Torch functions and modules that users give: calling them safely, and following their weights."""

from manifold_eikonal.spaces.charts.code._function import Role, UserFunction
from manifold_eikonal.spaces.charts.code._weights import Weights
