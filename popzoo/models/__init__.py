"""Tables to PyMC models: one folder for each family."""
