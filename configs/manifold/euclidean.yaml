_target_: manifold_eikonal.Euclidean
dim: 2
bounds: null
