_target_: manifold_eikonal.Torus
major_radius: 2.0
minor_radius: 1.0
