_target_: manifold_eikonal.from_image
path: ???  # a picture, a NIfTI volume or an .npy
weight: 1.0  # the length of one unit of intensity
spacing: null
origin: null
channel_axis: auto  # a last axis of up to 4 holds channels; null for none
blocked: null
window: null  # [[low, high], ...] in the image's coordinates
stride: null  # read every nth node
key: null  # the array of an .npz or netCDF file
band: null
