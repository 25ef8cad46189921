"""A state of named fields: their grids, their distances, and readings taken anywhere in them."""
