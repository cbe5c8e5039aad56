_target_: manifold_eikonal.from_points
path: ???  # PLY, OBJ, XYZ, PCD, LAS, LAZ, CSV, NPY or H5AD
dim: null  # of the surface that the points lie near
noise: null  # the standard deviation of each coordinate
bridge: false  # true joins separate parts by their shortest gaps
columns: null  # of a table, by name or by number from 1
label: null
classes: null  # of LiDAR, such as [2] for the ground
representation: null  # of an AnnData, such as X_pca
margins: null  # none or header, where a first row of 0, 1, 2, ... could be either
