_target_: manifold_eikonal.SPD
n: 3
metric: affine  # or log-euclidean, or bures
eigenvalues: [0.1, 10]  # where the field is trained
