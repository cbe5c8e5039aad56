_target_: manifold_eikonal.training._config.finsler_from_config
cost: null  # such as "sqrt(dx^2+dy^2)+0.5*dx", or the dotted name of a function
bounds: null  # such as {x: [-3, 3], y: [-3, 3]}
periodic: null
extent: null
