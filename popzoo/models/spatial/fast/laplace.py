"""Laplace's approximation at one set of parameters: its value, gradient and information."""

from functools import cached_property

import numpy as np

from popzoo.core.arrays import Values
from popzoo.core.likelihoods.jets import TINY
from popzoo.models.spatial.fast.curvature import Curvature, InverseTerms
from popzoo.models.spatial.fast.latent import Latent
from popzoo.models.spatial.fast.mode import Point
from popzoo.models.spatial.terms import dynamics


class Approximation:
    """The joint density at the mode, plus log |P| / 2, less log |H| / 2."""

    def __init__(self, latent: Latent, mode: Point, curvature: Curvature) -> None:
        self.latent, self.mode, self.curvature = latent, mode, curvature
        self.survey, self.params = latent.survey, latent.params
        prior = latent.rank * self.survey.matern.log_determinant(self.params["kappa"])
        self.value = float(mode.density + (prior - curvature.log_determinant) / 2)

    @cached_property
    def gradient(self) -> Values:
        """The exact derivative of `value` in each parameter."""
        latent, survey, params, matern = self.latent, self.survey, self.params, self.survey.matern
        _, score, second, third = self.mode.jet
        terms = self._inverse_terms

        # log |H| moves with the mode. One adjoint solve gives that effect for all parameters.
        skew = terms.variance * third / 2
        adjoint = self.curvature.solve(latent.from_rows(skew))
        shift = latent.to_rows(adjoint)
        by_row = score + skew + second * shift
        (fields, sites), (more_fields, more_sites) = map(latent.split, (self.mode.v, adjoint))
        by_loading = survey.by_node(by_row).T @ fields + survey.by_node(score).T @ more_fields
        by_loading -= terms.by_loading

        by_field = by_loading[:, : latent.rank] @ latent.rotation
        by_field = np.hstack([by_field, by_loading[:, latent.rank :]])
        found = {name: design @ by_row for name, design in self._offset_slopes.items()}
        for name, slope in self._loading_slopes.items():
            found[name] = found.get(name, 0.0) + np.sum(by_field * slope)

        kappa, z = params["kappa"], fields[:, : latent.rank]
        slope = matern.precision(kappa, derivative=True)
        found["kappa"] = (
            latent.rank * matern.eigenvalue_slopes(kappa).sum() / 2
            - np.sum((z / 2 + more_fields[:, : latent.rank]) * (slope @ z))
            - terms.by_kappa
        )
        if survey.sites:
            by_own = (by_row @ survey.site_design).reshape(sites.shape).T @ sites
            by_own += (score @ survey.site_design).reshape(sites.shape).T @ more_sites
            by_own -= terms.by_own
            found |= {name: np.vdot(by_own, one) for name, one in self._root_slopes.items()}
        by_crossed = (by_row @ survey.crossing) * self.mode.v[latent.local :] - terms.by_crossed
        by_crossed += (score @ survey.crossing) * adjoint[latent.local :]
        for name, at in survey.crossed.items():
            found[survey.effects[name].scale] = by_crossed[at].sum()
        for name, (density, first, bend) in self._sensitivities.items():
            found[name] = density.sum() + shift @ first + terms.variance @ bend / 2
        return {name: np.asarray(found[name]) for name in survey.estimated}

    def information(self) -> np.ndarray:
        """Return the average information (Gilmour, Thompson and Cullis 1995).

        It needs only solves. Each parameter moves the predictor through the mean, through the
        covariance, or both, and the information is the size of those moves under the rows'
        marginal precision W - W B H^-1 B' W.
        """
        names = self.survey.estimated
        ends = np.cumsum([np.size(self.params[name]) for name in names])
        place = dict(zip(names, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        total, weights = np.zeros((ends[-1], ends[-1])), self.curvature.weights
        for moves, own, share in (
            (self._offset_slopes, self._sensitivities, 1.0),
            (self._covariance_moves(), {}, 0.5),
        ):
            if not moves and not own:
                continue
            change = np.vstack([np.empty((0, len(weights))), *moves.values()])
            forces = np.vstack([weights * change, *(-one[1] for one in own.values())])
            direct = np.zeros((len(forces), len(forces)))
            direct[:, : len(change)] = forces @ change.T
            direct[: len(change)] = change @ forces.T
            if own:
                scores = np.stack([one[0] for one in own.values()])
                direct[len(change) :, len(change) :] = scores @ scores.T
            pulls = self.latent.from_rows(forces)
            index = np.concatenate([place[name] for name in (*moves, *own)])
            total[np.ix_(index, index)] += share * (direct - pulls @ self.curvature.solve(pulls).T)
        return total

    def information_error(self) -> np.ndarray:
        """Return the size of what `information` leaves out of the Hessian in ``survey.linear``.

        That is only the curvature of log |H|, which is slight where the fields absorb a change
        in the mean, so that the weights hardly move.
        """
        latent, weights = self.latent, self.curvature.weights
        change = np.vstack([self._offset_slopes[name] for name in self.survey.linear])
        change -= latent.to_rows(self.curvature.solve(latent.from_rows(weights * change)))
        return change * (np.abs(weights) * self._inverse_terms.variance) @ change.T

    def evidence_for(self, covariate: np.ndarray) -> float:
        """Return the score test of one more covariate, as a standard normal deviate."""
        weights = self.curvature.weights
        change = np.vstack([*self._offset_slopes.values(), covariate])
        pulls = self.latent.from_rows(weights * change)
        known = weights * change @ change.T - pulls @ self.curvature.solve(pulls).T
        # What the fitted coefficients could absorb is no evidence.
        own = np.r_[-np.linalg.lstsq(known[:-1, :-1], known[:-1, -1])[0], 1]
        variance = own @ known @ own
        return float(own @ change @ self.mode.jet[1] / np.sqrt(variance)) if variance > 0 else 0.0

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw latent vectors, centred on the conditional mean to first order in the skewness.

        With sparse counts the mode lies above the mean, and would inflate every abundance.
        """
        noise = self.curvature.draw(max(count, 24), rng)
        variance = np.mean(self.latent.to_rows(noise[:64]) ** 2, axis=0)
        skew = self.latent.from_rows(variance * self.mode.jet[3] / 2)
        return self.mode.v + self.curvature.solve(skew) + noise[:count]

    def level_error(self) -> tuple[float, float]:
        """Return how far the draws overstate the level, and its standard error, on the log scale.

        The approximation balances the rows' scores as a quadratic around the mode. What the true
        scores add to that is an error. Fixed noise gives one answer to one fit.
        """
        _, score, second, third = self.mode.jet
        rest = []
        for v in self.draw(32, np.random.default_rng(0)):
            step = self.latent.to_rows(v - self.mode.v)
            true = self.survey.observations.score(self.mode.eta + step, self.params)[1]
            rest.append(np.sum(score + step * (second + step * third / 2) - true))
        information = max(-second.sum(), TINY)
        return float(np.median(rest) / information), float(information**-0.5)

    @cached_property
    def _inverse_terms(self) -> InverseTerms:
        return self.curvature.inverse_terms()

    @cached_property
    def _sensitivities(self) -> dict[str, np.ndarray]:
        return self.survey.observations.sensitivities(self.mode.eta, self.params, self.survey.held)

    @cached_property
    def _offset_slopes(self) -> dict[str, np.ndarray]:
        """The derivatives of each row's offset."""
        survey, time = self.survey, self.survey.time
        slopes = {
            name: survey.dynamics.mean(self._nudged(name))[time, 0].imag / TINY
            for name in (*dynamics.LINEAR, "rho", "sigma_u")
            if name in survey.estimated
        }
        if "rho" in slopes:
            slopes["rho"] += np.imag(survey.offset(self._nudged("rho"))) / TINY
        if survey.year_effect == "free":
            slopes["year_level"] = survey.year_basis[time].T
        lagged = survey.dynamics.lagged_time(self.params["rho"])[time, 0]
        for name, design in survey.designs.items():
            slopes[name] = design.T * lagged if name == "slope" else design.T
        return slopes

    @cached_property
    def _loading_slopes(self) -> dict[str, np.ndarray]:
        names = [name for name in dynamics.NONLINEAR if name in self.survey.estimated]
        return {name: self._all_loadings(self._nudged(name)).imag / TINY for name in names}

    @cached_property
    def _root_slopes(self) -> dict[str, np.ndarray]:
        """The derivatives of the root of the site effects' covariance."""
        survey = self.survey
        units = zip(survey.site_effects.values(), np.eye(survey.site_terms), strict=True)
        slopes = {name: np.diag(unit) for name, unit in units}
        if survey.tilted:
            slopes["sigma_site"][1, 0] = self.params["site_tilt"]
            slopes["site_tilt"] = np.eye(2, k=-1) * self.params["sigma_site"]
        return slopes

    def _all_loadings(self, params: Values) -> np.ndarray:
        """Return the Matérn fields' loadings, and then an independent trend's."""
        model = self.survey.dynamics
        extra = [model.trend_loading(params)] if model.trend == "iid" else []
        return np.hstack([model.loadings(params), *extra])

    def _nudged(self, name: str) -> Values:
        return {**self.params, name: self.params[name] + TINY * 1j}

    def _covariance_moves(self) -> dict[str, np.ndarray]:
        """Return the derivative of the predictor's prior covariance, times the score."""
        survey, matern, kappa = self.survey, self.survey.matern, self.params["kappa"]
        score, count = self.mode.jet[1], survey.dynamics.fields
        pull, gains = survey.by_node(score).T, 1 / matern.eigenvalues(kappa)
        smooth, loadings = matern.filter(pull, gains), self._all_loadings(dict(self.params))
        spatial, independent = np.hsplit(loadings, [count])
        fields = {
            "kappa": spatial
            @ spatial.T
            @ matern.filter(pull, -gains * matern.eigenvalue_slopes(kappa))
        }
        for name, slope in self._loading_slopes.items():
            a, b = slope[:, :count] @ spatial.T, slope[:, count:] @ independent.T
            fields[name] = (a + a.T) @ smooth + (b + b.T) @ pull
        moves = {name: survey.interpolation @ field.T.ravel() for name, field in fields.items()}
        for name, slope in self._root_slopes.items():
            half = slope @ self.latent.site_root.T
            pulls = (score @ survey.site_design).reshape(survey.sites, -1)
            moves[name] = survey.site_design @ (pulls @ (half + half.T)).ravel()
        for name, at in survey.crossed.items():
            levels, scale = survey.crossing[:, at], survey.effects[name].scale
            moves[scale] = 2 * self.params[scale] * (levels @ (score @ levels))
        return {name: move for name, move in moves.items() if name in survey.estimated}
