"""The latent Gaussian model at given parameters, and its curvature given the data.

The predictor is offset + B v. The vector v holds, node by node, fields z that are whitened in time,
then each site's effects, and last the crossed effects of years and groups, all in units of their
sd. So its prior precision P is Q for each Matérn field and 1 for the rest, and stays regular when a
variance goes to zero. There are as many fields as surveyed years.
"""

import numpy as np
from scipy import sparse

from popzoo.core.arrays import Parameters
from popzoo.models.spatial.terms.process import NEGLIGIBLE_SD
from popzoo.models.spatial.terms.survey import Survey


class Latent:
    """The maps between v and the rows. Arrays may have one leading axis, of several vectors.

    Attributes
    ----------
    loadings : (years, block)
        L, with log abundance = mean + z L'. Its first `rank` columns are Matérn fields. In a
        year without a survey, that is the mean given the others.
    rotation : (rank, fields)
        Takes those columns back to the loadings of the model's own fields.
    site_root : (site effects, site effects)
        The lower Cholesky factor of the covariance of a site's level and slope.
    site_loadings : (years, site effects)
    crossed_sds : (levels,)
    local : int
        The length of v without the crossed effects.
    """

    def __init__(self, survey: Survey, params: Parameters) -> None:
        params = {name: np.asarray(value)[()] for name, value in survey.held.items()} | {**params}
        self.survey, self.params = survey, params
        dynamics = survey.dynamics
        own = dynamics.loadings(params)
        left, sd, right = np.linalg.svd(own[survey.surveyed], full_matrices=False)
        self.rank = rank = max(1, int((sd > NEGLIGIBLE_SD).sum()))
        # Either choice varies smoothly with the parameters, so that an old factor stays useful.
        turn = left.T if rank == len(sd) else np.diag(np.where(left[-1, :rank] < 0, -1.0, 1.0))
        self.rotation = turn.T @ right[:rank]
        self.loadings = own @ self.rotation.T
        if dynamics.trend == "iid":
            self.loadings = np.hstack([self.loadings, dynamics.trend_loading(params)])
        self.block = self.loadings.shape[1]
        scales = [params[name] for name in survey.site_effects.values()]
        self.site_root = np.diag(np.array(scales, float))
        if survey.tilted:
            self.site_root[1, 0] = params["site_tilt"] * params["sigma_site"]
        powers = np.vander(np.arange(dynamics.years), len(scales), True)
        self.site_loadings = powers @ self.site_root
        self.crossed_sds = np.empty(survey.crossing.shape[1])
        for name, at in survey.crossed.items():
            self.crossed_sds[at] = params[survey.effects[name].scale]
        self.local = survey.nodes * self.block + survey.sites * len(scales)
        self.precision = survey.matern.precision(params["kappa"])
        self.mean = survey.mean(params)
        self.offset = survey.offset(params) + self.mean[survey.time]

    def split(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """View the local part of v as fields (nodes, block) and site effects (sites, effects)."""
        survey, lead, cut = self.survey, v.shape[:-1], self.survey.nodes * self.block
        return (
            v[..., :cut].reshape(*lead, -1, self.block),
            v[..., cut : self.local].reshape(*lead, survey.sites, survey.site_terms),
        )

    def site_effects(self, sites: np.ndarray) -> np.ndarray:
        """Return the sites' levels and slopes, on the predictor's scale."""
        return _times(sites, self.site_root.T)

    def crossed(self, v: np.ndarray) -> dict[str, np.ndarray]:
        """Return the crossed effects, on the predictor's scale."""
        effects = v[..., self.local :] * self.crossed_sds
        return {name: effects[..., at] for name, at in self.survey.crossed.items()}

    def surface(self, v: np.ndarray) -> np.ndarray:
        """Return log abundance, as (years, nodes)."""
        yearly = self.mean + self.crossed(v).get("year_effect", 0)
        return self.loadings @ self.split(v)[0].mT + yearly[..., None]

    def to_rows(self, v: np.ndarray) -> np.ndarray:
        """Return B v."""
        survey, (fields, sites) = self.survey, self.split(v)
        rows = self.fields_to_rows(fields)
        if survey.sites:
            rows += self.sites_to_rows(sites)
        if survey.crossed:
            rows += (survey.crossing @ (v[..., self.local :] * self.crossed_sds).T).T
        return rows

    def from_rows(self, values: np.ndarray | sparse.sparray) -> np.ndarray:
        """Return B' values."""
        parts = [flat(self.rows_to_fields(values))]
        if self.survey.sites:
            parts.append(flat(self.rows_to_sites(values)))
        if self.survey.crossed:
            parts.append(_summed(self.survey.crossing, values) * self.crossed_sds)
        return np.concatenate(parts, axis=-1)

    def fields_to_rows(self, fields: np.ndarray) -> np.ndarray:
        """Return the fields' part of B v."""
        return (self.survey.interpolation @ flat(fields @ self.loadings.T).T).T

    def sites_to_rows(self, sites: np.ndarray) -> np.ndarray:
        """Return the site effects' part of B v."""
        return (self.survey.site_design @ flat(self.site_effects(sites)).T).T

    def rows_to_fields(self, values: np.ndarray | sparse.sparray) -> np.ndarray:
        """Return the fields' part of B' values."""
        summed = _summed(self.survey.interpolation, values)
        return summed.reshape(*values.shape[:-1], -1, len(self.loadings)) @ self.loadings

    def rows_to_sites(self, values: np.ndarray | sparse.sparray) -> np.ndarray:
        """Return the site effects' part of B' values."""
        summed = _summed(self.survey.site_design, values)
        return _times(summed.reshape(*values.shape[:-1], -1, len(self.site_root)), self.site_root)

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
        surveyed = self.survey.surveyed
        before, after = (
            np.r_[
                np.linalg.svdvals(one.loadings[surveyed]),
                np.abs(one.site_root).ravel(),
                one.crossed_sds,
            ]
            + 1e-4
            for one in (other, self)
        )
        ratios = np.r_[after / before, self.params["kappa"] / other.params["kappa"]]
        turned = np.abs(self.loadings - other.loadings)[surveyed].max() / before[0]
        return float(max(turned, np.abs(np.log(ratios)).max()))


def _times(vectors: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return vectors * matrix[0] if len(matrix) == 1 else vectors @ matrix  # which is slower


def _summed(matrix: sparse.csr_array, values: np.ndarray | sparse.sparray) -> np.ndarray:
    product = (matrix.T @ values.T).T
    return product.toarray() if sparse.issparse(product) else product


def flat(array: np.ndarray) -> np.ndarray:
    """Merge the last two axes."""
    return array.reshape(*array.shape[:-2], array.shape[-2] * array.shape[-1])
