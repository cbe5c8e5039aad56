_target_: manifold_eikonal.from_mesh
path: ???  # OBJ, PLY, STL, OFF, GLB, VTK, VTP, VTU, MSH, GIfTI or FreeSurfer
weld: true  # false keeps a slit or a cut open
speeds: null  # for each vertex or face: a file, or the name of an array in a VTK mesh
metric: null
blocked: null
"on": null  # vertices or faces, if those are as many
