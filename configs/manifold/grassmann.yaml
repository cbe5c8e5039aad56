_target_: manifold_eikonal.Grassmann
n: 4
k: 2
