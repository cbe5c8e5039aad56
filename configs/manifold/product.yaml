_target_: manifold_eikonal.product
factors:  # each as in its own config
  - _target_: manifold_eikonal.Rotations
  - _target_: manifold_eikonal.Euclidean
    dim: 3
weights: null  # such as [1, 2]
