"""Laplace's approximation at one set of parameters: its value, gradient and information."""

from functools import cached_property

import numpy as np

from popzoo.inference.marginal import Values
from popzoo.models.spatial import dynamics
from popzoo.models.spatial.latent import Curvature, Latent
from popzoo.models.spatial.mode import Point
from popzoo.models.spatial.observation import TINY
from popzoo.models.spatial.survey import SITE_SCALES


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
        variance, by_loading, by_own, by_link = self._inverse_terms

        # log |H| moves with the mode. One adjoint solve gives that effect for all parameters.
        skew = variance * third / 2
        adjoint = self.curvature.solve(latent.from_rows(skew))
        shift = latent.to_rows(adjoint)
        by_row = score + skew + second * shift
        (fields, sites), (more_fields, more_sites) = map(latent.split, (self.mode.v, adjoint))
        by_loading = (
            survey.by_node(by_row).T @ fields + survey.by_node(score).T @ more_fields - by_loading
        )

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
            - by_link @ matern.on_links(slope)
        )
        if survey.sites:
            by_own = (
                survey.by_site(by_row).T @ sites + survey.by_site(score).T @ more_sites - by_own
            )
            found["sigma_site"] = by_own[:, 0].sum()
            found["sigma_site_trend"] = by_own[:, 1] @ np.arange(len(by_own))
        for name, (density, first, bend) in self._sensitivities.items():
            found[name] = density.sum() + shift @ first + variance @ bend / 2
        return {name: np.asarray(found[name]) for name in params}

    def information(self) -> np.ndarray:
        """Return the average information (Gilmour, Thompson and Cullis 1995).

        It needs only solves. Each parameter moves the predictor through the mean, through the
        covariance, or both, and the information is the size of those moves under the rows'
        marginal precision W - W B H^-1 B' W.
        """
        ends = np.cumsum([np.size(value) for value in self.params.values()])
        place = dict(zip(self.params, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))
        total, weights = np.zeros((ends[-1], ends[-1])), self.curvature.weights
        for moves, own, share in (
            (self._offset_slopes, self._sensitivities, 1.0),
            (self._covariance_moves(), {}, 0.5),
        ):
            change = np.vstack(list(moves.values()))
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
        """Return the size of what `information` leaves out of the Hessian in LINEAR.

        That is only the curvature of log |H|, which is slight where the fields absorb a change
        in the mean, so that the weights hardly move.
        """
        latent, weights = self.latent, self.curvature.weights
        change = np.stack([self._offset_slopes[name] for name in dynamics.LINEAR])
        change -= latent.to_rows(self.curvature.solve(latent.from_rows(weights * change)))
        return change * (np.abs(weights) * self._inverse_terms[0]) @ change.T

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw latent vectors, centred on the conditional mean to first order in the skewness.

        With sparse counts the mode lies above the mean, and would inflate every abundance.
        """
        noise = self.curvature.draw(max(count, 24), rng)
        variance = np.mean(self.latent.to_rows(noise[:64]) ** 2, axis=0)
        skew = self.latent.from_rows(variance * self.mode.jet[3] / 2)
        return self.mode.v + self.curvature.solve(skew) + noise[:count]

    @cached_property
    def _inverse_terms(self) -> tuple[np.ndarray, ...]:
        return self.curvature.inverse_terms()

    @cached_property
    def _sensitivities(self) -> dict[str, np.ndarray]:
        return self.survey.observations.sensitivities(self.mode.eta, self.params)

    @cached_property
    def _offset_slopes(self) -> dict[str, np.ndarray]:
        """The derivatives of each row's offset."""
        survey, time = self.survey, self.survey.time
        slopes = {
            name: survey.dynamics.mean(self._nudged(name))[time, 0].imag / TINY
            for name in (*dynamics.LINEAR, "rho", "sigma_u")
        }
        slopes["rho"] += np.imag(survey.offset(self._nudged("rho"))) / TINY
        lagged = survey.dynamics.lagged_time(self.params["rho"])[time, 0]
        for name, design in survey.designs.items():
            slopes[name] = design.T * lagged if name == "slope" else design.T
        return slopes

    @cached_property
    def _loading_slopes(self) -> dict[str, np.ndarray]:
        names = [name for name in dynamics.NONLINEAR if name in self.params]
        return {name: self._all_loadings(self._nudged(name)).imag / TINY for name in names}

    def _all_loadings(self, params: dict) -> np.ndarray:
        """Return the Matérn fields' loadings, and then an independent trend's."""
        model = self.survey.dynamics
        extra = [model.trend_loading(params)] if model.trend == "iid" else []
        return np.hstack([model.loadings(params), *extra])

    def _nudged(self, name: str) -> dict:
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
        for power, name in enumerate(SITE_SCALES if survey.sites else ()):
            time = np.arange(survey.dynamics.years) ** power
            table = np.outer(survey.by_site(score) @ time, 2 * self.params[name] * time)
            moves[name] = survey.site_cells @ table.ravel()
        return moves
