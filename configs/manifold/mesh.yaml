_target_: manifold_eikonal.training._config.mesh_from_config
path: ???  # OBJ, PLY, STL, OFF, GLB, GIfTI or FreeSurfer
