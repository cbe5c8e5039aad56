_target_: manifold_eikonal.from_density
path: ???  # as for manifold=points
bandwidth: null
power: 1.0
floor: 0.02
kind: conformal  # or land
bounds: null
columns: null  # of a table, by name or by number from 1
label: null
representation: null  # of an AnnData, such as X_pca
margins: null
