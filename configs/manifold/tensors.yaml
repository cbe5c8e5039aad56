_target_: manifold_eikonal.training._config.tensors_from_config
path: ???  # an .npy of the metric at each node: (n, m, 2, 2) or (n, m, k, 3, 3)
spacing: null
origin: null
blocked: null
