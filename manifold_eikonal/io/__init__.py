"""Reading and writing tables, grids and model files."""
