_target_: manifold_eikonal.training._config.mesh_from_config
path: ???  # OBJ, PLY, STL, OFF, GLB, VTK, VTP, VTU, MSH, GIfTI or FreeSurfer
weld: true  # false keeps a slit or a cut open
