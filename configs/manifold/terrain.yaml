_target_: manifold_eikonal.training._config.terrain_from_config
path: null  # null is matplotlib's Jacksboro sample
spacing: null
origin: null
degrees: null
height_scale: 1.0
blocked: null  # a file of the grid's shape, nonzero where blocked
nodata: null
max_hole: null
key: null
decimal: null
