"""Goodness of fit by a parametric bootstrap that refits every sample."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from popzoo.inference import progress
from popzoo.inference.errors import ModelError, warn
from popzoo.models.occupancy import search
from popzoo.models.occupancy.abundance import NMixtureKernel
from popzoo.models.occupancy.kernel import Arrays, Kernel
from popzoo.models.occupancy.likelihood import pieces

if TYPE_CHECKING:
    from popzoo.models.occupancy.base import RepeatedVisits

type Cohort = tuple[int, np.ndarray, np.ndarray]  # A season, its sites, and their visits.

_BATCH = 1_000_000


class GoodnessOfFit:
    """The observed chi-square beside its bootstrap distribution. Print it, or call `plot`.

    Attributes
    ----------
    chi_square : float
        The observed statistic, summed over seasons.
    simulated : numpy.ndarray
        The statistic of each refitted sample.
    p_value : float
        The share of samples whose statistic is at least as large. A small one means misfit.
    c_hat : float
        The observed statistic over the samples' mean. Wherever it is passed as ``c_hat=``, a
        value below 1 is taken as 1.
    seasons : pandas.DataFrame
        ``chi_square``, ``p_value`` and ``c_hat`` for each season.
    histories : pandas.DataFrame or None
        For detections: each history that occurred, with its cohort (``x`` for a visit made), the
        sites ``observed`` and ``expected`` to have it, and its ``chi_square``. The row ``other``
        stands for all those that did not occur.
    """

    def __init__(
        self,
        observed: np.ndarray,
        simulated: np.ndarray,
        seasons: pd.Index,
        histories: pd.DataFrame | None,
    ) -> None:
        self.histories, self.simulated = histories, simulated.sum(axis=1)
        self.chi_square, self.p_value, self.c_hat = _compare(observed.sum(), self.simulated)
        rows = [_compare(*pair) for pair in zip(observed, simulated.T, strict=True)]
        self.seasons = pd.DataFrame(rows, seasons, ["chi_square", "p_value", "c_hat"])

    def plot(self, ax: Any = None) -> Any:
        """Draw the bootstrap distribution, on `ax` if given, and return the figure."""
        from popzoo.models.occupancy.figures import plot_bootstrap

        return plot_bootstrap(self.simulated, self.chi_square, ax)

    def __repr__(self) -> str:
        test = "Pearson" if self.histories is None else "MacKenzie-Bailey"
        lines = [
            f"{test} test, {len(self.simulated):,} bootstrap samples",
            f"chi-square {self.chi_square:.5g}, p = {self.p_value:.3g}, c-hat {self.c_hat:.3g}",
        ]
        if len(self.seasons) > 1:
            lines.append(self.seasons.to_string(float_format=lambda x: f"{x:.3g}"))
        if self.c_hat > 4:
            lines.append("A c-hat above 4 points to a wrong model, which widening cannot mend.")
        elif self.c_hat >= 1.005:
            lines.append(f"Pass c_hat={self.c_hat:.3g} to summary, predict and pz.compare.")
        else:
            lines.append("There is no sign of overdispersion: leave c_hat at 1.")
        return "\n".join(lines)


def _compare(observed: float, simulated: np.ndarray) -> tuple[float, float, float]:
    if not simulated.mean() > 0:  # A season without visits, or a model that leaves no freedom.
        return float(observed), np.nan, np.nan
    share = np.mean(simulated >= observed * (1 - 1e-6))
    return float(observed), float(share), float(observed / simulated.mean())


def bootstrap(spec: RepeatedVisits, samples: int, rng: np.random.Generator) -> GoodnessOfFit:
    """Simulate from the maximum-likelihood fit, refit, and compare the statistics."""
    if spec.latent:
        raise ModelError(
            "The bootstrap refits by maximum likelihood without random intercepts. Use "
            "fit.posterior_check(), or test the model without them."
        )
    survey, likelihood, kernel = spec._survey, spec._likelihood, spec._kernel
    planned, designs = survey.plan
    if designs is not survey.designs:
        block, design = likelihood.blocks["detection"], designs["detection"]
        columns = np.moveaxis(design.matrix @ block.to_coefficients, -1, 0).copy()
        blocks = likelihood.blocks | {
            "detection": replace(block, columns=columns, offset=design.offset)
        }
        likelihood = replace(likelihood, blocks=blocks)
    cohorts = _cohorts(planned)

    def statistic(positions: np.ndarray, y: np.ndarray) -> np.ndarray:
        batches = pieces(len(y), likelihood.sites * likelihood.work, _BATCH // 4)
        return np.concatenate(
            [
                _chi_square(kernel, likelihood.linear(positions[b]), y[b], planned, cohorts)
                for b in batches
            ]
        )

    best = spec._optimum.position[None]
    # From a boundary, where the gradient vanishes, a refit could not move back inside.
    start, inverse = search.steadied(likelihood, np.vstack([spec._centres[0], best]))
    simulated, unconverged = [], 0
    cost = likelihood.sites * likelihood.work + likelihood.size**2
    batches = [len(range(samples)[piece]) for piece in pieces(samples, cost, _BATCH)]
    for count in progress.track(batches, "Refitting bootstrap samples, batch"):
        y = kernel.simulate(likelihood.linear(best.repeat(count, axis=0)), planned, rng)
        starts = np.tile(start, (count, 1))
        positions, _, converged = search.maximise(likelihood.with_results(y), starts, inverse, 1e-6)
        simulated.append(statistic(positions, y))
        unconverged += int(np.sum(~converged))
    if unconverged > samples / 100:
        warn(
            f"{unconverged:,} of {samples:,} refits stopped short of their maximum, so c-hat is "
            "approximate. Test a simpler model."
        )
    seasons = survey.layout.seasons.rename("season")
    histories = None
    if not isinstance(kernel, NMixtureKernel):
        histories = _histories(kernel, likelihood.linear(best), likelihood.y, cohorts, seasons)
    return GoodnessOfFit(
        statistic(best, likelihood.y)[0], np.concatenate(simulated), seasons, histories
    )


def _cohorts(planned: np.ndarray) -> list[Cohort]:
    """Group each season's sites by which visits they had."""
    cohorts = []
    for season in range(planned.shape[1]):
        patterns, member = np.unique(planned[:, season], axis=0, return_inverse=True)
        for k, visits in enumerate(patterns):
            if visits.any():
                cohorts.append((season, np.flatnonzero(member == k), visits))
    return cohorts


def _chi_square(
    kernel: Kernel, eta: Arrays, y: np.ndarray, planned: np.ndarray, cohorts: list[Cohort]
) -> np.ndarray:
    """Return the statistic by sample and season."""
    if isinstance(kernel, NMixtureKernel):
        expected = np.maximum(kernel.expected(eta, planned), 1e-300)
        return np.nansum((y - expected) ** 2 / expected, axis=(1, 3))
    mixture = kernel.mixture(eta)  # type: ignore[attr-defined]
    statistic = np.zeros((len(y), y.shape[2]))
    for cohort in cohorts:
        _, observed, expected = _frequencies(mixture, y, cohort)
        # Histories that did not occur add their expectation, and all expectations sum to the
        # number of sites. So the 2^J histories need never be listed.
        statistic[:, cohort[0]] += (observed**2 / expected).sum(axis=1) - len(cohort[1])
    return statistic.clip(0)


def _frequencies(
    mixture: tuple[np.ndarray, np.ndarray], y: np.ndarray, cohort: Cohort
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sample's distinct histories in a cohort, and the sites observed and expected."""
    (season, sites, visits), (weights, log_miss) = cohort, mixture
    histories, observed = _distinct(y[:, sites, season][..., visits])
    weights = weights[:, sites, season].reshape(len(y), 1, -1)
    log_miss = log_miss[:, sites, season][..., visits].reshape(len(y), weights.shape[-1], -1)
    log_hit = np.log(np.maximum(-np.expm1(log_miss), 1e-300))
    terms = np.concatenate([log_hit, log_miss], axis=-1)
    outcomes = np.concatenate([histories == 1, histories == 0], axis=-1).swapaxes(1, 2) * 1.0
    expected = np.zeros(observed.shape)
    for part in pieces(terms.shape[1], observed.size, _BATCH):
        chances = np.exp(np.maximum(terms[:, part] @ outcomes, -600))
        expected += (weights[..., part] @ chances)[:, 0]
    return histories, observed, np.maximum(expected, 1e-250)


def _distinct(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sample's distinct histories and their frequencies, padded with zeros."""
    packed = np.packbits(y == 1, axis=-1)
    order = np.lexsort(np.moveaxis(packed, -1, 0), axis=-1)
    ordered = np.take_along_axis(packed, order[..., None], axis=1)
    changes = (ordered[:, 1:] != ordered[:, :-1]).any(axis=-1)
    rank = np.pad(changes.cumsum(axis=1), ((0, 0), (1, 0)))
    sample = np.arange(len(y))[:, None]
    histories = np.zeros((len(y), rank.max() + 1, y.shape[-1]))
    histories[sample, rank] = y[sample, order]
    cells = (sample * histories.shape[1] + rank).ravel()
    frequencies = np.bincount(cells, minlength=histories[..., 0].size)
    return histories, frequencies.reshape(histories.shape[:2])


def _histories(
    kernel: Kernel, eta: Arrays, y: np.ndarray, cohorts: list[Cohort], seasons: pd.Index
) -> pd.DataFrame:
    mixture, rows = kernel.mixture(eta), []  # type: ignore[attr-defined]
    for cohort in cohorts:
        season, sites, visits = cohort
        histories, observed, expected = (a[0] for a in _frequencies(mixture, y, cohort))
        marks = np.full((len(histories), len(visits)), "-")
        marks[:, visits] = np.where(np.isnan(histories), "-", np.where(histories == 1, "1", "0"))
        label = (seasons[season], "".join(np.where(visits, "x", "-")))
        listed = sorted(zip(map("".join, marks), observed, expected, strict=True))
        if (rest := len(sites) - expected.sum()) > 1e-9:
            listed.append(("other", 0, rest))
        rows += [(*label, history, n, mean, (n - mean) ** 2 / mean) for history, n, mean in listed]
    columns = ["season", "cohort", "history", "observed", "expected", "chi_square"]
    table = pd.DataFrame(rows, columns=columns)
    return table if len(seasons) > 1 else table.drop(columns="season")
