"""Points with no mesh and no formula: scans, and tables of data."""

from manifold_eikonal.spaces.clouds._making import Rows, check_cloud_shape, new_cloud
from manifold_eikonal.spaces.clouds._manifold import PointCloud
