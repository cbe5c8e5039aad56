_target_: manifold_eikonal.training._config.occupancy_from_config
path: ???  # a MovingAI .map, a ROS .yaml, an image, or an array that is nonzero where blocked
spacing: null
origin: null
