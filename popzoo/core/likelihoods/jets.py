"""A function's value and its first three derivatives, and the rules of calculus for them."""

import numpy as np

type Jet = tuple[np.ndarray, ...]

# A parameter that is moved by this times i carries its exact derivative in the imaginary part.
TINY = 1e-30


def compose(outer: Jet, inner: Jet) -> Jet:
    """Apply the chain rule. `outer` is taken at the value of `inner`."""
    (f, f1, f2, f3), (_, g1, g2, g3) = outer, inner
    return f, f1 * g1, f2 * g1**2 + f1 * g2, f3 * g1**3 + 3 * f2 * g1 * g2 + f1 * g3


def slope(nudged: Jet) -> np.ndarray:
    """Return the derivative of a jet's first three entries in the parameter that was moved."""
    return np.stack(nudged[:3]).imag / TINY
