_target_: manifold_eikonal.Hypersphere
dim: 2
bounds: null
