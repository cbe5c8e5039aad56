_target_: manifold_eikonal.from_tensors
path: ???  # an .npy of the metric at each node: (n, m, 2, 2) or (n, m, k, 3, 3); or a NIfTI file
spacing: null
origin: null
blocked: null
components: null  # the order of six in a NIfTI file: nifti, dipy, fsl, mrtrix or a list
invert: false  # true for tensors of diffusion or conduction
