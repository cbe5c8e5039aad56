"""What grids and clouds lie on, a plane or a planet, and the spline that tabulates on a grid."""

from manifold_eikonal.spaces.surfaces._reference import WGS84, Ellipsoid, Plane, ReferenceSurface
from manifold_eikonal.spaces.surfaces._spline import GridSpline, coefficient_matrix
