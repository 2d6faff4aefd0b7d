"""Bayesian population models for ecologists, on PyMC.

The names listed in ``__init__.pyi`` are the public interface. They load on first use, so that
``popzoo --help`` or an error in a data file never waits for PyMC.
"""

import lazy_loader

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
