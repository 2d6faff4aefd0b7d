"""Matérn fields of smoothness 1 and unit variance (Lindgren, Rue and Lindström 2011)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from popzoo.core.arrays import Scalar, Tensor
from popzoo.core.space.elements import Elements


class Matern:
    """The precision Q = (kappa^2 C + G) C^-1 (kappa^2 C + G) / (4 pi kappa^2), for any kappa.

    Q is diagonal in the elements' modes, which are orthonormal under C. `modes` holds their
    Kronecker factors: one for a mesh, and two for a grid.
    """

    def __init__(self, elements: Elements) -> None:
        self.mass, self.stiffness, self._links = elements.mass, elements.stiffness, elements.links
        self.frequencies, self.modes = elements.spectrum

    def eigenvalues(self, kappa: Tensor | float) -> Tensor:
        """Return Q's eigenvalues relative to C. `kappa` may be a tensor."""
        return (kappa**2 + self.frequencies) ** 2 / (4 * np.pi * kappa**2)

    def eigenvalue_slopes(self, kappa: Scalar) -> np.ndarray:
        """Return the derivative in kappa of the eigenvalues' logarithms."""
        return 4 * kappa / (kappa**2 + self.frequencies) - 2 / kappa

    def log_determinant(self, kappa: Scalar) -> float:
        """Return log |Q|."""
        return float(np.log(self.eigenvalues(kappa) * self.mass).sum())

    def precision(self, kappa: Scalar, derivative: bool = False) -> sparse.csr_array:
        """Return Q, or its derivative in kappa."""
        weights = (2 * kappa, 0, -2 / kappa**3) if derivative else (kappa**2, 2, 1 / kappa**2)
        mass, stiffness, squared = (w * m for w, m in zip(weights, self._terms, strict=True))
        return (mass + stiffness + squared) / (4 * np.pi)

    def on_links(self, matrix: sparse.csr_array) -> np.ndarray:
        """Return a matrix's entry at each link."""
        return matrix[self._links.first, self._links.second]

    def from_modes(self, weights: np.ndarray) -> np.ndarray:
        """Sum the modes with these weights, along the last axis."""
        return _along_last(self.modes, weights)

    def filter(self, fields: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Multiply fields by the matrix with these eigenvalues: by Q^-1 for 1 / `eigenvalues`."""
        return self.from_modes(self._onto_modes(fields) * gains)

    def draw(self, kappa: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` fields for each kappa, in an array (kappa, count, nodes)."""
        noise = rng.standard_normal((len(kappa), count, len(self.mass)))
        return self.colour(noise, kappa)

    def colour(self, noise: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """Turn white noise over the modes into fields. Both are arrays (kappa, count, nodes)."""
        return self.from_modes(noise / np.sqrt(self.eigenvalues(kappa[:, None, None])))

    def whiten(self, fields: np.ndarray, kappa: np.ndarray) -> np.ndarray:
        """Undo `colour`."""
        return self._onto_modes(fields * self.mass) * np.sqrt(
            self.eigenvalues(kappa[:, None, None])
        )

    def _onto_modes(self, fields: np.ndarray) -> np.ndarray:
        return _along_last([factor.T for factor in self.modes], fields)

    @cached_property
    def _terms(self) -> tuple[sparse.csr_array, ...]:
        squared = self.stiffness @ sparse.diags_array(1 / self.mass) @ self.stiffness
        return sparse.diags_array(self.mass, format="csr"), self.stiffness, squared.tocsr()


def _along_last(factors: Sequence[np.ndarray], fields: np.ndarray) -> np.ndarray:
    """Multiply fields, along their last axis, by the Kronecker product of one or two matrices."""
    *first, last = factors
    if not first:
        return (fields.reshape(-1, len(last)) @ last.T).reshape(fields.shape)
    return (first[0] @ fields.reshape(*fields.shape[:-1], -1, len(last)) @ last.T).reshape(
        fields.shape
    )
