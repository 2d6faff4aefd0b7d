"""The latent Gaussian model at given parameters, and its curvature given the data.

The predictor is offset + B v. The vector v holds, node by node, fields z that are whitened in time,
and then each site's two effects in units of their sd. So its prior precision P is Q for each
Matérn field and 1 for the rest, and stays regular when a variance goes to zero.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from popzoo.models.spatial.cholesky import Cholesky
from popzoo.models.spatial.survey import SITE_SCALES, Survey

# A direction in time with a smaller sd moves the log-likelihood by less than its rounding error.
_NEGLIGIBLE_SD = 1e-7


class Latent:
    """The maps between v and the rows. Arrays may have one leading axis, of several vectors.

    Attributes
    ----------
    loadings : (years, block)
        L, with log abundance = mean + z L'. Its first `rank` columns are Matérn fields.
    rotation : (rank, fields)
        Takes those columns back to the loadings of the model's own fields.
    site_loadings : (years, 2)
    """

    def __init__(self, survey: Survey, params: Mapping[str, Any]) -> None:
        self.survey, self.params = survey, params
        dynamics = survey.dynamics
        left, sd, right = np.linalg.svd(dynamics.loadings(params), full_matrices=False)
        self.rank = rank = max(1, int((sd > _NEGLIGIBLE_SD).sum()))
        # Either choice varies smoothly with the parameters, so that an old factor stays useful.
        turn = left.T if rank == len(sd) else np.diag(np.where(left[-1, :rank] < 0, -1.0, 1.0))
        self.loadings = left[:, :rank] * sd[:rank] @ turn
        self.rotation = turn.T @ right[:rank]
        if dynamics.trend == "iid":
            self.loadings = np.hstack([self.loadings, dynamics.trend_loading(params)])
        self.block = self.loadings.shape[1]
        scales = [params[name] for name in SITE_SCALES] if survey.sites else [0.0, 0.0]
        self.site_loadings = np.vander(np.arange(dynamics.years), 2, increasing=True) * scales
        self.precision = survey.matern.precision(params["kappa"])
        self.mean = dynamics.mean(params)[:, 0]
        self.offset = survey.offset(params) + self.mean[survey.time]

    def split(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """View v as fields (nodes, block) and site effects (sites, 2)."""
        lead, cut = v.shape[:-1], self.survey.nodes * self.block
        return (
            v[..., :cut].reshape(*lead, -1, self.block),
            v[..., cut:].reshape(*lead, self.survey.sites, 2),
        )

    def to_rows(self, v: np.ndarray) -> np.ndarray:
        """Return B v."""
        fields, sites = self.split(v)
        rows = self.survey.interpolation @ _flat(fields @ self.loadings.T).T
        if self.survey.sites:
            rows += self.survey.site_cells @ _flat(sites @ self.site_loadings.T).T
        return rows.T

    def from_rows(self, values: np.ndarray) -> np.ndarray:
        """Return B' values."""
        survey, shape = self.survey, (*values.shape[:-1], -1, len(self.loadings))
        fields = (survey.interpolation.T @ values.T).T.reshape(shape) @ self.loadings
        if not survey.sites:
            return _flat(fields)
        return join(fields, (survey.site_cells.T @ values.T).T.reshape(shape) @ self.site_loadings)

    def prior_times(self, v: np.ndarray) -> np.ndarray:
        """Return P v, for one vector."""
        product = v.copy()
        fields = self.split(product)[0][:, : self.rank]
        fields[:] = self.precision @ fields
        return product

    def distance(self, other: "Latent") -> float:
        """Say roughly by what fraction the two differ in their covariance."""
        if self.block != other.block:
            return np.inf
        before, after = (
            np.r_[np.linalg.svdvals(one.loadings), one.site_loadings[1]] + 1e-4
            for one in (other, self)
        )
        ratios = np.r_[after / before, self.params["kappa"] / other.params["kappa"]]
        turned = np.abs(self.loadings - other.loadings).max() / before[0]
        return float(max(turned, np.abs(np.log(ratios)).max()))


class Curvature:
    """H = P + B' W B, factored. Site effects touch only their own rows, so they go first."""

    def __init__(self, latent: Latent, weights: np.ndarray) -> None:
        self.latent, self.weights = latent, weights
        survey, loadings, block = latent.survey, latent.loadings, latent.block
        self._on_links = (survey.pairs.T @ weights).reshape(-1, len(loadings))
        blocks = self._on_links @ _outer(loadings, loadings)
        self.log_determinant = 0.0
        if survey.sites:
            by_site, own = survey.by_site(weights), latent.site_loadings
            precision = np.eye(2) + (by_site @ _outer(own, own)).reshape(-1, 2, 2)
            root = np.linalg.cholesky(precision)
            self.log_determinant = 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum()
            self._site_root = np.linalg.inv(root).mT
            self._site_covariance = self._site_root @ self._site_root.mT
            coupling = (by_site @ _outer(own, loadings)).reshape(-1, 2, block)
            # Given the fields, a site's effects regress on their value there with this slope.
            self._slope = -self._site_covariance @ coupling
            blocks += survey.site_pairs.T @ _flat(coupling.mT @ self._slope)
        diagonal = blocks[:, :: block + 1]
        diagonal[:, : latent.rank] += survey.matern.on_links(latent.precision)[:, None]
        diagonal[: survey.nodes, latent.rank :] += 1
        self._factor = Cholesky(survey.grid.shape, blocks.reshape(-1, block, block))
        self.log_determinant += self._factor.log_determinant

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Return H^-1 times one vector or several."""
        fields, sites = self.latent.split(np.atleast_2d(vectors))
        survey = self.latent.survey
        if survey.sites:
            pull = np.einsum("sab,ksa->ksb", self._slope, sites)
            fields = fields + np.stack([survey.site_interpolation.T @ one for one in pull])
            sites = np.einsum("sab,ksb->ksa", self._site_covariance, sites)
        return self._with_sites(self._factor.solve(fields), sites).reshape(vectors.shape)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw from the centred Gaussian with precision H."""
        sites = rng.standard_normal((count, self.latent.survey.sites, 2))
        if sites.size:
            sites = np.einsum("sab,ksb->ksa", self._site_root, sites)
        return self._with_sites(self._factor.draw(count, rng), sites)

    def inverse_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return what the gradient of log |H| / 2 needs from H^-1.

        That is each row's predictor variance; the derivatives in the loadings and in the site
        loadings; and the derivative in Q's entry at each link.
        """
        latent = self.latent
        survey, loadings, own = latent.survey, latent.loadings, latent.site_loadings
        blocks = self._factor.selected_inverse()
        blocks[survey.nodes :] *= 2  # each link between two nodes stands for both directions
        variance = survey.pairs @ (_flat(blocks) @ _outer(loadings, loadings).T).ravel()
        by_year = (self._on_links.T @ _flat(blocks)).reshape(-1, latent.block, latent.block)
        by_loading, by_own = np.einsum("tab,tb->ta", by_year, loadings), np.zeros_like(own)
        if survey.sites:
            at_sites = (survey.site_pairs @ _flat(blocks)).reshape(-1, *blocks.shape[1:])
            cross = self._slope @ at_sites
            within = _flat(self._site_covariance + cross @ self._slope.mT)
            table = 2 * _flat(cross) @ _outer(own, loadings).T + within @ _outer(own, own).T
            variance += survey.site_cells @ table.ravel()
            weights = survey.by_site(self.weights).T
            cross = (weights @ _flat(cross)).reshape(-1, 2, latent.block)
            by_loading += np.einsum("tab,ta->tb", cross, own)
            by_own += np.einsum("tab,tb->ta", cross, loadings)
            by_own += np.einsum("tab,tb->ta", (weights @ within).reshape(-1, 2, 2), own)
        by_link = blocks.diagonal(axis1=1, axis2=2)[:, : latent.rank].sum(axis=1) / 2
        return variance, by_loading, by_own, by_link

    def _with_sites(self, fields: np.ndarray, sites: np.ndarray) -> np.ndarray:
        if sites.size:
            there = np.stack([self.latent.survey.site_interpolation @ one for one in fields])
            sites = sites + np.einsum("sab,ksb->ksa", self._slope, there)
        return join(fields, sites)


def join(fields: np.ndarray, sites: np.ndarray) -> np.ndarray:
    """Undo `Latent.split`."""
    return np.concatenate([_flat(fields), _flat(sites)], axis=-1)


def _flat(array: np.ndarray) -> np.ndarray:
    """Merge the last two axes."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])


def _outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return each year's outer product, flattened."""
    return _flat(a[:, :, None] * b[:, None, :])
