"""Built-in manifolds, and manifolds from code, formulas and grids."""
