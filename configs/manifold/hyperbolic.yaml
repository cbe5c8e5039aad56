_target_: manifold_eikonal.Hyperbolic
dim: 2
bounds: null
