"""A state of named fields: their grids, their distances, and observations anywhere in them."""
