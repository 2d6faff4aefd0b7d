"""What a pilot fit says about the posterior's shape, as a separable Gaussian likelihood.

At the pilot's mode the data's precision for the surface is taken as W (x) D: one matrix over the
years, one over the nodes. In the basis Psi that diagonalises both D and Q, and with the years
scaled by the root of W, each spatial mode is a separate small problem in time.
"""

import numpy as np
from scipy import linalg, sparse

from popzoo.models.spatial.grid import corners
from popzoo.models.spatial.laplace import Approximation
from popzoo.models.spatial.survey import sparse_rows


class Pilot:
    """The separable likelihood. Arrays over both are (modes, years), best-informed mode first.

    Attributes
    ----------
    root : (years, years)
        The symmetric root of W.
    basis, spectral : (nodes, modes)
        Psi, and the same in the basis that diagonalises Q for every kappa.
    precision : (modes,)
        The diagonal of Psi' D Psi.
    pull : (modes, years)
        The likelihood's linear term, for a surface at the covariates' averages.
    """

    def __init__(self, found: Approximation) -> None:
        self.survey, self.params = survey, params = found.survey, found.params
        self._found, self.weights = found, found.mode.safe_weights
        matern, own = survey.matern, found.latent.site_loadings
        if survey.sites:
            self._by_site = survey.by_site(self.weights)
            self._coupling = self._by_site[:, :, None] * own
            inner = np.eye(2) + own.T @ self._coupling
            self._absorbed = self._coupling @ np.linalg.inv(inner)

        over_years = self._over_years()
        values, vectors = np.linalg.eigh(over_years)
        self.root = vectors * np.sqrt(values) @ vectors.T
        over_nodes = self._over_nodes(np.linalg.inv(over_years))

        # A trace of the mass matrix sorts the modes that no data reach by their frequency.
        scaled = matern.from_modes(np.diag(matern.eigenvalues(params["kappa"]) ** -0.5))
        informed = scaled @ (over_nodes @ scaled.T)
        trace = 1 / matern.eigenvalues(params["kappa"])
        vectors = linalg.eigh(informed + np.diag(1e-3 * trace / trace.max()))[1][:, ::-1]
        self.precision = np.maximum(np.einsum("ik,ik->k", vectors, informed @ vectors), 0)
        self.basis, self.spectral = scaled.T @ vectors, np.sqrt(trace)[:, None] * vectors
        self.to_modes = self.basis.T @ found.latent.precision

        surface = found.latent.split(found.mode.v)[0] @ found.latent.loadings.T + found.latent.mean
        self._lagged = survey.dynamics.lagged_time(params["rho"])[:, 0]
        for name, design in survey.designs.items():
            surface += design.mean(axis=0) @ params[name] * (self._lagged if name == "slope" else 1)
        held = self.precision[:, None] * (self.to_modes @ surface @ self.root)
        self.pull = self._projected(found.mode.jet[1]) + held

    def covariate_pulls(self, name: str) -> np.ndarray:
        """Return how far `pull` falls for each unit of a formula's coefficients."""
        survey = self.survey
        design = survey.designs[name] - survey.designs[name].mean(axis=0)
        forces = design.T * self.weights * (self._lagged[survey.time] if name == "slope" else 1)
        for force in forces if survey.sites else ():
            own = survey.by_site(force) @ self._found.latent.site_loadings
            taken = (self._absorbed @ own[:, :, None]).ravel() / np.maximum(
                self._by_site, 1e-300
            ).ravel()
            force -= self.weights * (survey.site_cells @ taken)
        return np.stack([self._projected(force) for force in forces])

    def node_trends(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the precision and the linear term of each node's own trend, given the data."""
        loadings = self.root @ self.survey.dynamics.loadings(self.params)
        values, vectors = np.linalg.eigh(loadings @ loadings.T)
        left = self.precision[:, None] / (1 + np.outer(self.precision, np.maximum(values, 0)))
        precision = (left @ (self._lagged @ self.root @ vectors) ** 2) @ self.to_modes**2
        pull = self.survey.by_node(self._found.mode.jet[1]) @ self._lagged
        return precision, pull * (1 + self.params["sigma_trend"] ** 2 * precision)

    def working_response(self) -> np.ndarray:
        """Return each row's linear term: its score would be this, less weight times predictor."""
        return self._found.mode.jet[1] + self.weights * self._found.mode.eta

    def _projected(self, values: np.ndarray) -> np.ndarray:
        return self.basis.T @ np.linalg.solve(self.root, self.survey.by_node(values).T).T

    def _over_years(self) -> np.ndarray:
        """Return W: the data's precision summed over space, less what site effects absorb."""
        survey = self.survey
        yearly = np.bincount(survey.time, self.weights, survey.dynamics.years)
        matrix = np.diag(np.maximum(yearly, 1e-3 * yearly.mean()) * (1 + 1e-8))
        if survey.sites:
            matrix -= np.einsum("sta,sua->tu", self._absorbed, self._coupling, optimize=True)
        return matrix / matrix.diagonal().mean()

    def _over_nodes(self, inverse: np.ndarray) -> sparse.csr_array:
        """Return D: each place's precision over the years, in units of W."""
        survey = self.survey
        points, weights = survey.points, self.weights * inverse.diagonal()[survey.time]
        if survey.sites:
            lost = np.einsum("sta,sta->s", self._absorbed, inverse @ self._coupling)
            points, weights = survey.site_points, survey.by_site(weights).sum(axis=1) - lost
        at = sparse_rows(*corners(survey.grid, points), survey.nodes)
        return at.T @ sparse.diags_array(weights / survey.dynamics.years) @ at
