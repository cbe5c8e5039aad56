"""Moving a path's inner nodes to a minimum of its energy: by Newton's method, or by L-BFGS."""

from manifold_eikonal.geodesics.relaxing._lbfgs import Descended, descended
from manifold_eikonal.geodesics.relaxing._newton import relax, solve_hessian
