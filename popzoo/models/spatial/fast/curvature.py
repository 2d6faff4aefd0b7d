"""The latent variables' curvature given the data, H = P + B' W B, factored.

Site effects touch only their own rows, so they are eliminated first. The fields follow, by nested
dissection. Effects of years and groups touch many nodes: they are a dense border, and go last.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import linalg, sparse

from popzoo.core.engine.cholesky import Cholesky
from popzoo.inference.parallel import side_by_side
from popzoo.models.spatial.fast.latent import Latent, flat
from popzoo.models.spatial.terms.process import blocks as in_blocks


@dataclass
class InverseTerms:
    """What the gradient of log |H| / 2 needs from H^-1.

    That is each row's predictor variance, and the derivatives in the loadings, in the root of
    the site effects' covariance, in each crossed level's sd and in kappa.
    """

    variance: np.ndarray
    by_loading: np.ndarray
    by_own: np.ndarray
    by_crossed: np.ndarray
    by_kappa: float


class Curvature:
    """The whole of H. Its inverse is that of the local part, plus U U' for the border."""

    def __init__(self, latent: Latent, weights: np.ndarray) -> None:
        self.latent, self.weights = latent, weights
        self._local = _Local(latent, weights)
        self.log_determinant = self._local.log_determinant
        self._border = np.zeros((0, latent.local))  # U', with a row for each crossed level
        if latent.survey.crossed:
            forces = latent.survey.crossing.T @ sparse.diags_array(weights)
            rows = latent.crossed_sds[:, None] * latent.from_rows(forces)
            coupling, own = np.hsplit(rows, [latent.local])
            solved, unit = self._local.solve(coupling), np.eye(len(own))
            root = np.linalg.cholesky(unit + own - coupling @ solved.T)
            self.log_determinant += 2 * np.log(root.diagonal()).sum()
            self._border = linalg.solve_triangular(
                root, np.hstack([-solved, unit]), lower=True, check_finite=False
            )

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return H^-1 times one vector or several."""
        local = self._local.solve(vectors[..., : self.latent.local])
        return self._with_border(local, vectors @ self._border.T)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the centred Gaussian with precision H."""
        local = self._local.draw(count, rng)
        return self._with_border(local, rng.standard_normal((count, len(self._border))))

    def crossed_covariance(self) -> np.ndarray:
        """Return the crossed effects' block of H^-1."""
        own = self._border[:, self.latent.local :]
        return own.T @ own

    def inverse_terms(self) -> InverseTerms:
        """Return the local part's terms, and add those of each column of U."""
        latent, survey = self.latent, self.latent.survey
        slope = survey.matern.precision(latent.params["kappa"], derivative=True)
        terms = self._local.inverse_terms(slope)
        for some in in_blocks(len(self._border), len(self.weights)):
            columns = self._border[some]
            (fields, sites), moves = latent.split(columns), latent.to_rows(columns)
            forces, shape = (self.weights * moves).T, (-1, survey.dynamics.years, len(columns))
            terms.variance += np.einsum("ki,ki->i", moves, moves)
            pulls = (survey.interpolation.T @ forces).reshape(shape)
            terms.by_loading += np.tensordot(pulls, fields, ([0, 2], [1, 0]))
            if survey.sites:
                pulls = (survey.site_design.T @ forces).reshape(survey.sites, -1, len(columns))
                terms.by_own += np.einsum("sak,ksb->ab", pulls, sites)
            terms.by_crossed += np.einsum(
                "jk,kj->j", survey.crossing.T @ forces, columns[:, latent.local :]
            )
            z = flat(fields[..., : latent.rank].transpose(1, 0, 2))
            terms.by_kappa += float(np.vdot(z, slope @ z)) / 2
        return terms

    def _with_border(self, local: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if not len(self._border):
            return local
        whole = weights @ self._border
        whole[..., : self.latent.local] += local
        return whole


class _Local:
    """The part of H that holds the fields and the site effects."""

    def __init__(self, latent: Latent, weights: np.ndarray) -> None:
        self.latent, self.weights = latent, weights
        survey, loadings, block = latent.survey, latent.loadings, latent.block
        self._on_links = (survey.pairs.T @ weights).reshape(-1, len(loadings))
        blocks = self._on_links @ _outer(loadings, loadings)
        self.log_determinant = 0.0
        if survey.sites:
            blocks += self._eliminate_sites()
        diagonal = blocks[:, :: block + 1]
        diagonal[:, : latent.rank] += survey.matern.on_links(latent.precision)[:, None]
        diagonal[: survey.nodes, latent.rank :] += 1
        self._factor = Cholesky(survey.elements, blocks.reshape(-1, block, block))
        self.log_determinant += self._factor.log_determinant

    def _eliminate_sites(self) -> np.ndarray:
        """Return what the site effects take from each link's block."""
        latent, survey = self.latent, self.latent.survey
        own, k = latent.site_loadings, survey.site_terms
        self._by_site = by_site = survey.by_site(self.weights)
        precision = np.eye(k) + (by_site @ _outer(own, own)).reshape(-1, k, k)
        root = np.linalg.cholesky(precision) if k > 1 else np.sqrt(precision)
        self.log_determinant = 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum()
        self._site_root = np.linalg.inv(root).mT if k > 1 else 1 / root
        self._site_covariance = np.einsum("sab,scb->sac", self._site_root, self._site_root)
        coupling = (by_site @ _outer(own, latent.loadings)).reshape(-1, k, latent.block)
        # Given the fields, a site's effects regress on their value there with this slope.
        self._slope = -np.einsum("sab,sbc->sac", self._site_covariance, coupling)

        def taken(some: slice, pairs: sparse.csr_array) -> np.ndarray:
            return pairs.T @ flat(np.einsum("sab,sac->sbc", coupling[some], self._slope[some]))

        return reduce(np.add, self._over_sites(taken))

    def _over_sites(
        self, work: Callable[[slice, sparse.csr_array], np.ndarray]
    ) -> Iterator[np.ndarray]:
        blocks = self.latent.survey.site_pairs
        return side_by_side(lambda block: work(*block), blocks, len(blocks))

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return H^-1 times one vector or several."""
        latent, (fields, sites) = self.latent, self.latent.split(np.atleast_2d(vectors))
        if latent.survey.sites:
            sites = np.einsum("sab,ksb->ksa", self._site_covariance, sites)
            fields = fields - latent.rows_to_fields(self.weights * latent.sites_to_rows(sites))
        return self._with_sites(self._factor.solve(fields), sites).reshape(vectors.shape)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the centred Gaussian with precision H."""
        survey = self.latent.survey
        sites = rng.standard_normal((count, survey.sites, survey.site_terms))
        if sites.size:
            sites = np.einsum("sab,ksb->ksa", self._site_root, sites)
        return self._with_sites(self._factor.draw(count, rng), sites)

    def inverse_terms(self, slope: sparse.csr_array) -> InverseTerms:
        """Return the terms of this part's own inverse. `slope` is Q's derivative in kappa."""
        latent = self.latent
        survey, loadings, own = latent.survey, latent.loadings, latent.site_loadings
        blocks = self._factor.selected_inverse()
        blocks[survey.nodes :] *= 2  # each link between two nodes stands for both directions
        variance = survey.pairs @ (flat(blocks) @ _outer(loadings, loadings).T).ravel()
        by_year = (self._on_links.T @ flat(blocks)).reshape(-1, latent.block, latent.block)
        by_loading, by_own = np.einsum("tab,tb->ta", by_year, loadings), 0 * latent.site_root
        if survey.sites:

            def with_fields(some: slice, pairs: sparse.csr_array) -> np.ndarray:
                return self._slope[some] @ (pairs @ flat(blocks)).reshape(-1, *blocks.shape[1:])

            cross = np.concatenate(list(self._over_sites(with_fields)))
            within = flat(self._site_covariance + cross @ self._slope.mT)
            table = 2 * flat(cross) @ _outer(own, loadings).T + within @ _outer(own, own).T
            variance += survey.site_cells @ table.ravel()
            weights = self._by_site.T
            cross = (weights @ flat(cross)).reshape(-1, survey.site_terms, latent.block)
            by_loading += np.einsum("tab,ta->tb", cross, own)
            within = (weights @ within).reshape(-1, survey.site_terms, survey.site_terms)
            by_year = np.einsum("tab,tb->ta", cross, loadings) + np.einsum(
                "tab,tb->ta", within, own
            )
            by_own = np.vander(np.arange(len(own)), survey.site_terms, True).T @ by_year
        by_link = blocks.diagonal(axis1=1, axis2=2)[:, : latent.rank].sum(axis=1) / 2
        by_kappa = float(by_link @ survey.matern.on_links(slope))
        return InverseTerms(variance, by_loading, by_own, 0 * latent.crossed_sds, by_kappa)

    def _with_sites(self, fields: np.ndarray, sites: np.ndarray) -> np.ndarray:
        if sites.size:
            pull = self.latent.rows_to_sites(self.weights * self.latent.fields_to_rows(fields))
            sites = sites - np.einsum("sab,ksb->ksa", self._site_covariance, pull)
        return np.concatenate([flat(fields), flat(sites)], axis=-1)


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return each year's outer product, flattened."""
    return flat(a[:, :, None] * b[:, None, :])
