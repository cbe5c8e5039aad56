_target_: manifold_eikonal.Stiefel
n: 4
k: 2
metric: euclidean  # or canonical
