"""Matérn fields of smoothness 1 and unit variance on a grid (Lindgren, Rue and Lindström 2011)."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from popzoo.models.spatial.dissection import links
from popzoo.models.spatial.grid import Grid


class Matern:
    """A grid's precision Q = (kappa^2 C + G) C^-1 (kappa^2 C + G) / (4 pi kappa^2), for any kappa.

    Q is diagonal in a basis of products of one-dimensional modes, which are orthonormal under C.
    """

    def __init__(self, grid: Grid) -> None:
        self.shape = grid.shape
        (mass_x, stiff_x), (mass_y, stiff_y) = _elements(grid.x), _elements(grid.y)
        self.mass = np.outer(mass_x, mass_y).ravel()
        self.stiffness = sparse.csr_array(
            sparse.kron(stiff_x, sparse.diags_array(mass_y), "csr")
            + sparse.kron(sparse.diags_array(mass_x), stiff_y, "csr")
        )
        values_x, self.modes_x = linalg.eigh(stiff_x, np.diag(mass_x))
        values_y, self.modes_y = linalg.eigh(stiff_y, np.diag(mass_y))
        for modes in (self.modes_x, self.modes_y):  # so that a seed gives one field in any unit
            modes *= np.where(modes[0] < 0, -1, 1)
        values_x[0] = values_y[0] = 0.0  # the constant mode, free of rounding
        self.frequencies = np.add.outer(values_x, values_y).ravel()

    def eigenvalues(self, kappa: Any) -> Any:
        """Return Q's eigenvalues relative to C. `kappa` may be a tensor."""
        return (kappa**2 + self.frequencies) ** 2 / (4 * np.pi * kappa**2)

    def eigenvalue_slopes(self, kappa: float) -> np.ndarray:
        """Return the derivative in kappa of the eigenvalues' logarithms."""
        return 4 * kappa / (kappa**2 + self.frequencies) - 2 / kappa

    def log_determinant(self, kappa: float) -> float:
        """Return log |Q|."""
        return float(np.log(self.eigenvalues(kappa) * self.mass).sum())

    def precision(self, kappa: float, derivative: bool = False) -> sparse.csr_array:
        """Return Q, or its derivative in kappa."""
        weights = (2 * kappa, 0, -2 / kappa**3) if derivative else (kappa**2, 2, 1 / kappa**2)
        mass, stiffness, squared = (w * m for w, m in zip(weights, self._terms, strict=True))
        return (mass + stiffness + squared) / (4 * np.pi)

    def on_links(self, matrix: sparse.csr_array) -> np.ndarray:
        """Return a matrix's entry at each link of the grid."""
        return matrix[links(self.shape)[:2]]

    def from_modes(self, weights: np.ndarray) -> np.ndarray:
        """Sum the modes with these weights, along the last axis."""
        table = weights.reshape(*weights.shape[:-1], *self.shape)
        return (self.modes_x @ table @ self.modes_y.T).reshape(weights.shape)

    def filter(self, fields: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Multiply fields by the matrix with these eigenvalues: by Q^-1 for 1 / `eigenvalues`."""
        table = fields.reshape(*fields.shape[:-1], *self.shape)
        weights = (self.modes_x.T @ table @ self.modes_y).reshape(fields.shape)
        return self.from_modes(weights * gains)

    def draw(self, kappa: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw `count` fields for each kappa, in an array (kappa, count, nodes)."""
        noise = rng.standard_normal((len(kappa), count, len(self.mass)))
        return self.from_modes(noise / np.sqrt(self.eigenvalues(kappa[:, None, None])))

    @cached_property
    def _terms(self) -> tuple[sparse.csr_array, ...]:
        squared = self.stiffness @ sparse.diags_array(1 / self.mass) @ self.stiffness
        return sparse.diags_array(self.mass, format="csr"), self.stiffness, squared.tocsr()


def _elements(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the lumped mass and the stiffness of linear elements along one axis."""
    widths = np.diff(nodes)
    differences = np.diff(np.eye(len(nodes)), axis=0)
    return (np.r_[widths, 0] + np.r_[0, widths]) / 2, differences.T / widths @ differences
