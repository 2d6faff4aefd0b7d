"""Usher matrix models: from a census of trees to a logging decision."""
