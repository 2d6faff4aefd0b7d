"""Sparse linear algebra for Laplace's method."""
