_target_: manifold_eikonal.training._config.immersion_from_config
function: ???  # a dotted name, or a module built by its own _target_
bounds: ???
periodic: null
extent: null
inside: null  # a formula, or the dotted name of a function
