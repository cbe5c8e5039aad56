_target_: manifold_eikonal.training._config.speed_from_config
path: ???
spacing: null
origin: null
degrees: null
blocked: null  # a file of the grid's shape, nonzero where blocked
nodata: null
max_hole: null
key: null
decimal: null
