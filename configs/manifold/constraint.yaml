_target_: manifold_eikonal.training._config.constraint_from_config
# Each function is given as formulas, or by its dotted name.
constraint: null  # such as "x^2 + y^2 + z^2 = 1"
bounds: null  # such as {x: [-1, 1], y: [-1, 1], z: [-1, 1]}
metric: null
periodic: null
extent: null
inside: null
