_target_: manifold_eikonal.from_formula
immersion: null  # such as [x, y, "sin(x)*y"]
metric: null  # or rows, such as [["1/y^2", 0], [0, "1/y^2"]]
bounds: null  # such as {x: [-3, 3], y: [-3, 3]}
periodic: null
extent: null
inside: null  # such as "x^2 + y^2 < 1"
