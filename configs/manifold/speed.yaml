_target_: manifold_eikonal.from_speeds
path: ???
spacing: null  # a step for each axis, or the list of its nodes
origin: null
degrees: null
crs: null  # such as EPSG:32633, in place of the file's own
speed_scale: null  # null follows the file's unit
blocked: null  # a raster that is nonzero where blocked
nodata: null
diagonals: false
max_hole: null
window: null  # [[low, high], ...] in the grid's coordinates
stride: null  # read every nth node
key: null  # the array of an .npz or netCDF file
band: null
decimal: null
encoding: null
sheet: null
margins: null  # none, header, index or both, where a table leaves that open
shape: null  # of a file of raw numbers
dtype: null
