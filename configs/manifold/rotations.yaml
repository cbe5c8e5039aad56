_target_: manifold_eikonal.Rotations
inertia: null  # such as [1, 2, 3]
