_target_: manifold_eikonal.GaussianMixture
means: null
covariances: null
weights: null
height: 1.0
bounds: null
