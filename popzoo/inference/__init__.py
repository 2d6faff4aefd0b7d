"""PyMC models to fits: samplers, optimisers, diagnostics, checks, comparison and storage."""
