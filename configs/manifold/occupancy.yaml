_target_: manifold_eikonal.from_occupancy
path: ???  # a MovingAI .map, a ROS .yaml, an image, or a raster that is nonzero where blocked
spacing: null
origin: null
free: null  # the value of a raster's free cells, if it is not 0
degrees: null
crs: null
key: null
band: null
radius: null  # of a round robot
