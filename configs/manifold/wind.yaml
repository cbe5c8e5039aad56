_target_: manifold_eikonal.from_wind
u: ???  # the file of the flow's eastward component
v: null  # that of the northward one; or give a pair as key or band
speed: ???  # the vehicle's own, or a file of it
along_grid: null  # whether u and v follow a projection's axes; null follows the file
spacing: null  # a step for each axis, or the list of its nodes
origin: null
degrees: null
crs: null  # such as EPSG:32633, in place of the file's own
speed_scale: null  # null follows the file's unit
blocked: null  # a raster that is nonzero where blocked
nodata: null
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
