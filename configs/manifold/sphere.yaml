_target_: manifold_eikonal.Sphere
dim: 2
