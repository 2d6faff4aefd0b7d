"""The plain model's log posterior and its gradient, after an exact change of variables.

Each block of variables is its approximate conditional mean plus its approximate conditional sd
times a free variable, so the free variables are close to independent standard normals. The
approximations come from a pilot fit. With their Jacobians in the density, they change only the
efficiency, and a test holds this equal to the PyMC model. As a PyTensor graph it ran no faster,
and took 100 s to compile.

A name that starts with ``d_`` is the log posterior's derivative in the quantity that follows.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from popzoo.inference.errors import ModelError
from popzoo.inference.marginal import Values
from popzoo.inference.priors import Prior
from popzoo.models.spatial.coordinates import Coordinates
from popzoo.models.spatial.marginal import SparseLaplace
from popzoo.models.spatial.observation import TINY
from popzoo.models.spatial.pilot import Pilot
from popzoo.models.spatial.separable import Pullback, Separable
from popzoo.models.spatial.survey import Survey

if TYPE_CHECKING:
    from popzoo.inference.fit import Fit


class Target:
    """A function of one vector: parameters, surface, any node trends and any site effects."""

    def __init__(self, survey: Survey, priors: Mapping[str, Prior], fit: Fit) -> None:
        marginal = SparseLaplace(survey)
        found = marginal.approximation({n: fit.point[n].values[0] for n in marginal.inputs})
        if found is None:
            raise ModelError("The pilot fit has no mode. Look for a prior that rules out the data.")
        self.survey, pilot = survey, Pilot(found)
        self.coordinates, self._separable = (
            Coordinates(survey, priors, fit),
            Separable(pilot, priors),
        )
        self._designs = {name: x - x.mean(axis=0) for name, x in survey.designs.items()}
        self._pulls = {name: pilot.covariate_pulls(name) for name in survey.designs}
        self._pull = pilot.pull + sum(
            np.tensordot(pilot.params[name], pulls, 1) for name, pulls in self._pulls.items()
        )
        self._nodes = _NodeTrends(pilot) if survey.dynamics.trend == "iid" else None
        self._sites = _Sites(pilot) if survey.sites else None
        self._from_rows = survey.interpolation.T
        sizes = [self.coordinates.size, self._pull.size, survey.nodes * bool(self._nodes)]
        self._ends = np.cumsum(sizes)
        self.size = int(self._ends[-1]) + 2 * survey.sites

    def density(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log posterior, up to a constant, and its gradient."""
        value, pullback, _ = self._forward(vector)
        return (value, pullback()) if np.isfinite(value) else (-np.inf, np.zeros(self.size))

    def variables(self, vector: np.ndarray) -> Values:
        """Return the parameters and the latent variables, all at the covariates' averages."""
        return self._forward(vector)[2]

    def _forward(self, vector: np.ndarray) -> tuple[float, Any, Values]:
        survey, dynamics, place = self.survey, self.survey.dynamics, self.coordinates.place
        skipped, (first, second, third) = self.coordinates.skipped, self._ends
        natural, value, coordinates_pullback = self.coordinates.forward(vector[skipped:first])
        p = {name: natural[at] for name, at in place.items()}
        if not (np.isfinite(value) and np.abs(natural).max() < 1e100):
            return -np.inf, None, p

        design, shocks = (
            dynamics.mean_design(p["rho"] + TINY * 1j),
            dynamics.shocks(p["rho"] + TINY * 1j),
        )
        design, design_slope, shocks, shocks_slope = (
            design.real,
            design.imag,
            shocks.real,
            shocks.imag,
        )
        lagged, loadings = design[:, 1], p["sigma_u"] * shocks[:, :-1]
        loadings[:, 0] += p["sigma_k"]
        if dynamics.trend == "field":
            loadings[:, 1] += p["sigma_trend"] * lagged
        pull = self._pull
        for name, pulls in self._pulls.items():
            pull = pull - (p[name] @ pulls.reshape(len(pulls), -1)).reshape(pull.shape)
        if self._nodes:
            own, less, density, nodes_pullback = self._nodes.forward(
                p["sigma_trend"], lagged, vector[second:third]
            )
            p["node_trend"], pull, value = own, pull - less, value + density
        surface, natural[:3], density, surface_pullback = self._separable.forward(
            p["kappa"],
            loadings,
            design,
            p["sigma_u"] ** 2 * shocks[:, -1],
            pull,
            vector[:3] if skipped else natural[:3].copy(),
            bool(skipped),
            vector[first:second].reshape(pull.shape),
        )
        if self._nodes:
            surface += np.outer(own, lagged)
        p |= {name: natural[place[name]] for name in survey.scalars[:3]} | {
            "log_abundance": surface.T
        }

        eta = survey.interpolation @ surface.ravel() + survey.log_effort
        effects = {name: x @ p[name] for name, x in self._designs.items()}
        for name, effect in effects.items():
            eta += effect * lagged[survey.time] if name == "slope" else effect
        if self._sites:
            p["site_level"], p["site_slope"], eta, more, sites_pullback = self._sites.forward(
                p["sigma_site"], p["sigma_site_trend"], eta, vector[third:]
            )
            density += more
        likelihood, score, slopes = survey.observations.score(eta, p)
        prior, d_natural = self.coordinates.prior(natural)

        def pullback() -> np.ndarray:
            d, d_eta, gradient = slopes, score, np.empty(self.size)
            d_lagged = np.zeros(dynamics.years)
            if self._sites:
                d["sigma_site"], d["sigma_site_trend"], d_eta, gradient[third:] = sites_pullback(
                    d_eta
                )
            d_surface = (self._from_rows @ d_eta).reshape(pull.shape)
            d["kappa"], d_loadings, d_design, d_drift, d_pull, d_natural[:3], d_noise = (
                surface_pullback(d_surface, d_natural[:3])
            )
            gradient[first:second] = d_noise.ravel()
            for name, x in self._designs.items():
                d[name] = (d_eta * lagged[survey.time] if name == "slope" else d_eta) @ x
                d[name] -= self._pulls[name].reshape(x.shape[1], -1) @ d_pull.ravel()
            if "slope" in effects:
                d_lagged += np.bincount(survey.time, d_eta * effects["slope"], dynamics.years)
            if self._nodes:
                d["sigma_trend"], more_d_lagged, gradient[second:third] = nodes_pullback(
                    d_surface @ lagged, -d_pull
                )
                d_lagged += more_d_lagged + own @ d_surface
            elif dynamics.trend == "field":
                d["sigma_trend"] = d_loadings[:, 1] @ lagged
                d_lagged += d_loadings[:, 1] * p["sigma_trend"]
            d_design[:, 1] += d_lagged
            d_shocks = np.column_stack([d_loadings, p["sigma_u"] * d_drift])
            d["sigma_k"] = d_loadings[:, 0].sum()
            d["sigma_u"] = np.vdot(d_shocks, shocks) + p["sigma_u"] * d_drift @ shocks[:, -1]
            d["rho"] = (
                np.vdot(d_design, design_slope) + p["sigma_u"] * np.vdot(d_shocks, shocks_slope)
            ) / TINY
            for name, slope in d.items():
                d_natural[place[name]] += slope
            gradient[:skipped] = d_natural[:skipped]
            gradient[skipped:first] = coordinates_pullback(d_natural)
            return gradient

        return value + density + likelihood + prior, pullback, p


class _NodeTrends:
    """Independent trends, each with the precision that the Matérn fields leave it."""

    def __init__(self, pilot: Pilot) -> None:
        self._precision, self._pull = pilot.node_trends()
        self._to_pull, self._root = pilot.precision[:, None] * pilot.to_modes, pilot.root

    def forward(
        self, sd: float, lagged: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float, Pullback]:
        """Return the trends, what they take from the fields' pull, the density and a pullback."""
        variance = 1 / (1 + sd**2 * self._precision)
        centre, away = self._pull * variance, np.sqrt(variance) * noise
        unit = sd * centre + away
        over_modes, over_years = self._to_pull @ (sd * unit), self._root @ lagged

        def pullback(d_own: np.ndarray, d_taken: np.ndarray) -> tuple:
            d_own = d_own + d_taken @ over_years @ self._to_pull
            d_unit = sd * d_own - unit
            d_log_variance = d_unit * (sd * centre + away / 2) + 0.5
            d_sd = d_own @ unit + d_unit @ centre
            d_sd -= 2 * sd * d_log_variance @ (self._precision * variance)
            return d_sd, over_modes @ d_taken @ self._root, d_unit * np.sqrt(variance)

        density = (np.log(variance).sum() - unit @ unit) / 2
        return sd * unit, np.outer(over_modes, over_years), density, pullback


class _Sites:
    """Each site's level and slope, given the rest of its rows' predictor."""

    def __init__(self, pilot: Pilot) -> None:
        survey, self._weights = pilot.survey, pilot.weights
        lines = np.vander(np.arange(survey.dynamics.years), 3, increasing=True)
        self._sums = (survey.by_site(pilot.weights) @ lines).T.copy()
        by_site = sparse.eye_array(survey.sites)
        self._to_rows = sparse.hstack(
            [survey.site_cells @ sparse.kron(by_site, lines[:, [k]]) for k in (0, 1)], format="csr"
        )
        self._from_rows = self._to_rows.T.tocsr()
        self._working = pilot.working_response()

    def forward(
        self, sd_level: float, sd_slope: float, eta: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, Pullback]:
        """Return the levels, the slopes, the whole predictor, the density and a pullback."""
        total, first, second = self._sums
        pulls = (self._from_rows @ (self._working - self._weights * eta)).reshape(2, -1)
        noise = noise.reshape(2, -1)
        # [[a, 0], [b, c]] is the Cholesky factor of a site's precision.
        a = np.sqrt(1 + sd_level**2 * total)
        b = sd_level * sd_slope * first / a
        c = np.sqrt(1 + sd_slope**2 * second - b**2)
        u = sd_level * pulls[0] / a
        v = (sd_slope * pulls[1] - b * u) / c
        slope = (v + noise[1]) / c
        level = (u + noise[0] - b * slope) / a
        effects = np.concatenate([sd_level * level, sd_slope * slope])
        density = -(level @ level + slope @ slope) / 2 - np.log(a * c).sum()

        def pullback(d_eta: np.ndarray) -> tuple:
            d_effects = (self._from_rows @ d_eta).reshape(2, -1)
            d_first = (sd_level * d_effects[0] - level) / a
            d_second = (sd_slope * d_effects[1] - slope - b * d_first) / c
            d_v = d_second / c
            d_u = (d_first - b * d_v) / a
            d_c = -(d_second * slope + d_v * v + 1 / c) / c
            d_b = -(d_first * slope + d_v * u + d_c * b) / a
            d_a = -(d_first * level + d_u * u + d_b * b + 1 / a) / a
            d_level = d_effects[0] @ level + d_u @ pulls[0] + sd_slope * d_b @ first
            d_slope = d_effects[1] @ slope + d_v @ pulls[1] + sd_level * d_b @ first
            d_pulls = np.concatenate([sd_level * d_u, sd_slope * d_v])
            return (
                d_level + sd_level * d_a @ total,
                d_slope + sd_slope * d_c @ second,
                d_eta - self._weights * (self._to_rows @ d_pulls),
                np.concatenate([d_first, d_second]),
            )

        levels, slopes = effects.reshape(2, -1)
        return levels, slopes, eta + self._to_rows @ effects, density, pullback
