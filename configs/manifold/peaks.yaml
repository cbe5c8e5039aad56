_target_: manifold_eikonal.Peaks
bounds: null
