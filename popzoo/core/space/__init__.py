"""Grids and meshes, the Matérn precision on them, and projections."""
