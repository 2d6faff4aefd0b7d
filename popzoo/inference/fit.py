"""A fit: draws or an optimum, and all that can be asked of them."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from popzoo.inference import summary as summaries
from popzoo.inference.errors import ModelError, check_choice, check_probability, check_whole, warn
from popzoo.inference.findings import Diagnosis, Finding
from popzoo.inference.seeds import generator

if TYPE_CHECKING:
    from popzoo.inference.checks import Check
    from popzoo.inference.forecast import Forecast
    from popzoo.inference.objective import Objective
    from popzoo.inference.specification import Specification
    from popzoo.inference.wald import Wald
    from popzoo.report.story import Story

MAX_FORECAST_YEARS = 1000


class Fit:
    """The result of `fit` or `load`. Each family adds its own answers in a subclass.

    Attributes
    ----------
    spec : Specification
        The model and its data.
    idata : xarray.DataTree
        What ArviZ and PyMC expect. Under ``map`` and ``mle`` its posterior is the optimum alone.
    method : str
        ``"nuts"``, ``"laplace"``, ``"map"`` or ``"mle"``: the method that was in fact used.
    seed : int
        The seed that reproduces the fit.
    """

    def __init__(
        self,
        spec: Specification,
        idata: xr.DataTree,
        record: dict[str, Any],
        findings: Sequence[Finding],
        objective: Objective | None = None,
    ) -> None:
        self.spec, self.idata = spec, idata
        self.method: str = record["method"]
        self.seed: int = record["seed"]
        self._record, self._findings, self._objective = record, list(findings), objective

    @cached_property
    def draws(self) -> xr.Dataset:
        """All draws along one dimension, ``draw``.

        Under ``map`` and ``mle`` they come from the normal approximation, in which a parameter
        on a boundary stays where it is.
        """
        if self._has_posterior:
            return end_to_end(self.idata["posterior"].to_dataset())
        return self._wald.draws(generator(self.seed, "normal approximation"))

    @cached_property
    def point(self) -> xr.Dataset:
        """The optimum or the posterior mean, as a single draw."""
        stored = end_to_end(self.idata["posterior"].to_dataset())
        return stored.mean("draw", keepdims=True) if self._has_posterior else stored

    @property
    def log_likelihood(self) -> float:
        """The maximum of the log-likelihood, with every constant. Only for ``mle``."""
        if self.method != "mle":
            raise _OnlyForMle(
                "Only a fit by method='mle' has a maximum likelihood and an AIC; this one used "
                f"{self.method!r}."
            )
        return float(self.idata["optimum"]["value"])

    @property
    def n_parameters(self) -> int:
        """The number of parameters that were optimised, latent variables aside."""
        if "optimum" not in self.idata.children:
            raise _OnlyForMle(
                "A fit by NUTS optimises no parameters. pz.compare gives their effective number."
            )
        return self.idata["optimum"]["theta"].size

    @property
    def aic(self) -> float:
        """Akaike's information criterion. Only for ``mle``."""
        return -2 * self.log_likelihood + 2 * self.n_parameters

    def summary(
        self, level: float = 0.95, *, interval: str = "wald", c_hat: float = 1.0
    ) -> pd.DataFrame:
        """Tabulate the parameters.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' probability.
        interval : {"wald", "profile"}, default "wald"
            For ``map`` and ``mle``. A parameter on a boundary has no standard error, and gets a
            profile interval either way unless evaluations are dear.
        c_hat : float, default 1
            Overdispersion, for ``map`` and ``mle``: standard errors widen by its root. It is
            never taken below 1.

        Returns
        -------
        pandas.DataFrame
            By parameter: ``estimate`` (the posterior mean, or the optimum), ``sd``, ``lower`` and
            ``upper``; under NUTS also ``r_hat``, ``ess_bulk`` and ``ess_tail``.
        """
        check_choice("interval", interval, ("wald", "profile"))
        level, c_hat = check_probability("level", level), self._check_c_hat(c_hat)
        if not self._has_posterior:
            table = self._wald.table(level, c_hat, profile_all=interval == "profile")
            return self._with_latent_rows(table, level).rename_axis("parameter")
        if interval == "profile":
            raise ModelError("Profile intervals are for fits by 'mle' or 'map'.")
        labels, values = summaries.flatten(self._reported_draws)
        table = pd.DataFrame(summaries.from_draws(values, level), index=labels)
        if self.method == "nuts":
            table = table.join(self._convergence)
        return table.rename_axis("parameter")

    def estimate(
        self,
        quantity: Callable[[xr.Dataset], xr.DataArray],
        link: str = "identity",
        level: float = 0.95,
        c_hat: float = 1.0,
    ) -> xr.Dataset:
        """Estimate any function of the model's variables, with an interval.

        Parameters
        ----------
        quantity : callable
            Takes a Dataset like `draws`, and returns a DataArray that keeps its ``draw`` dimension.
        link : {"identity", "log", "logit"}, default "identity"
            Under ``map`` and ``mle``, the scale on which the delta method's interval is symmetric.
        level : float, default 0.95
            The interval's probability.
        c_hat : float, default 1
            Overdispersion, as in `summary`.

        Returns
        -------
        xarray.Dataset
            ``estimate``, ``sd``, ``lower`` and ``upper``. Under ``map`` and ``mle``, a quantity
            that moves with a boundary parameter has NaN for the last three: use `profile`.
        """
        check_choice("link", link, summaries.LINKS)
        level, c_hat = check_probability("level", level), self._check_c_hat(c_hat)
        if self._has_posterior:
            values = quantity(self.draws).transpose("draw", ...)
            columns = summaries.from_draws(values.values.astype(float), level)
        else:
            values, columns = self._wald.estimate(quantity, self, link, level, c_hat)
        like = values.isel(draw=0, drop=True)
        return xr.Dataset(
            {name: (like.dims, column) for name, column in columns.items()}, coords=like.coords
        )

    def profile(
        self,
        quantity: str | Callable[[xr.Dataset], xr.DataArray],
        level: float = 0.95,
        c_hat: float = 1.0,
    ) -> tuple[float, float]:
        """Return a profile-likelihood interval, for a fit by ``mle`` or ``map``.

        Parameters
        ----------
        quantity : str or callable
            A row of `summary`, or a function as for `estimate` that gives one number a draw.
        level : float, default 0.95
            The interval's probability.
        c_hat : float, default 1
            Overdispersion, as in `summary`.

        Returns
        -------
        lower, upper : float
            Infinite on a side where the data set no limit.
        """
        if self._has_posterior:
            raise ModelError("Profile intervals are for fits by 'mle' or 'map'.")
        return self._wald.profile(
            quantity, check_probability("level", level), self._check_c_hat(c_hat)
        )

    def covariance(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """Return the covariance of the rows of `summary`, or of those of the variables `names`."""
        if self._has_posterior:
            labels, values = summaries.flatten(self._reported_draws)
            table = pd.DataFrame(np.atleast_2d(np.cov(values.T)), index=labels, columns=labels)
        else:
            table = self._wald.covariance()
        if names is None:
            return table
        variables = table.index.str.partition("[").get_level_values(0)
        rows = []
        for name in [names] if isinstance(names, str) else names:
            check_choice("A parameter", name, dict.fromkeys([*variables, *table.index]))
            rows += list(table.index[(variables == name) | (table.index == name)])
        return table.loc[rows, rows]

    def diagnose(self) -> Diagnosis:
        """Return the findings on this fit, each with a remedy. ``.ok`` is False after a failure."""
        findings = sorted(self._findings, key=lambda finding: not finding.failure)
        return Diagnosis(tuple(findings), dict(self._record["measures"]))

    def posterior_check(self, draws: int = 500, seed: int | None = None) -> Check:
        """Set data simulated from the fit beside the real data.

        Parameters
        ----------
        draws : int, default 500
            The number of replicated data sets.
        seed : int, optional
            By default the fit's own.
        """
        from popzoo.inference.checks import posterior_check

        return posterior_check(
            self, check_whole("draws", draws, 10), self.seed if seed is None else seed
        )

    def sensitivity(self) -> pd.DataFrame:
        """Tell which parameters the priors decide, by power scaling (Kallioinen et al. 2024).

        Returns
        -------
        pandas.DataFrame
            By parameter: its sensitivity to the ``prior`` and to the ``likelihood`` (above 0.05
            counts as sensitive), and a ``diagnosis`` in words.
        """
        from popzoo.inference.sensitivity import sensitivity

        return sensitivity(self)

    def forecast(self, years: int = 15, *, seed: int | None = None, **scenario: Any) -> Forecast:
        """Carry the population forward, with parameter and process uncertainty.

        Parameters
        ----------
        years : int, default 15
            How many years past the data, at most 1,000.
        seed : int, optional
            By default the fit's own, so that scenarios share their random numbers.
        **scenario
            The family's own options, such as ``harvest=``.
        """
        years = check_whole("years", years, 1, MAX_FORECAST_YEARS)
        self._warn_if_failed()
        rng = generator(self.seed if seed is None else seed, "forecast")
        return self.spec.project(self.draws, years, rng, **scenario)

    def plot(self, ax: Any = None) -> Any:
        """Draw the main figure, on `ax` if given, and return the Matplotlib figure."""
        from popzoo.report.figures import plot_intervals

        return plot_intervals(self.summary(), ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its specification and data, to one netCDF file. See `load`."""
        from popzoo.inference.storage import save

        save(self, path)

    def report(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one self-contained HTML page, for readers who never open a notebook.

        Parameters
        ----------
        path : str or path
            The file to write.
        title : str, optional
            The page's heading; by default the kind of model.
        """
        from popzoo.inference.reporting import write_report

        write_report(self, path, title)

    def __repr__(self) -> str:
        table = self.summary().to_string(float_format=lambda x: f"{x:.4g}")
        return (
            f"{self.spec._describe()}\nFitted by {self.method}, seed "
            f"{self.seed}.\n\n{table}\n\n{self.diagnose()}"
        )

    def _repr_html_(self) -> str:
        from popzoo.report.html import card

        diagnosis = self.diagnose()
        return card(
            f"{self.spec._describe()}\nFitted by {self.method}, seed {self.seed}; 95% intervals.",
            table=self.summary(),
            verdict=diagnosis._verdict,
            findings=diagnosis,
        )

    def __getstate__(self) -> dict[str, Any]:
        # Compiled functions do not travel between processes, and are remade on demand.
        return {k: v for k, v in vars(self).items() if k != "_wald"} | {"_objective": None}

    @property
    def _has_posterior(self) -> bool:
        return self.method in ("nuts", "laplace")

    @property
    def _reported_draws(self) -> xr.Dataset:
        return self.draws[self._record["parameters"]]

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        from popzoo.inference.diagnostics import convergence

        return convergence(self._reported_draws, self.idata["posterior"].sizes["chain"])

    @cached_property
    def _wald(self) -> Wald:
        from popzoo.inference.objective import Objective
        from popzoo.inference.optimum import Optimum
        from popzoo.inference.wald import Wald

        priors = self.method != "mle"
        objective = self._objective or Objective(
            self.spec if priors else self.spec._for_mle(), priors
        )
        return Wald(objective, Optimum.from_dataset(self.idata["optimum"].to_dataset()))

    def _with_latent_rows(self, table: pd.DataFrame, level: float) -> pd.DataFrame:
        """Add the reported variables that depend on latent ones, whose spread needs draws."""
        listed = set(table.index.str.partition("[").get_level_values(0))
        names = [name for name in self._record["parameters"] if name not in listed]
        if not names:
            return table
        labels, values = summaries.flatten(self.draws[names])
        columns = summaries.from_draws(values, level) | {
            "estimate": summaries.flatten(self.point[names])[1][0]
        }
        return pd.concat([table, pd.DataFrame(columns, index=labels)])

    def _check_c_hat(self, c_hat: float) -> float:
        if not np.isfinite(c_hat) or c_hat <= 0:
            raise ModelError(f"c_hat must be a positive number, not {c_hat!r}.")
        if c_hat > 1 and self._has_posterior:
            raise ModelError(
                "c_hat widens the standard errors of a fit by 'mle' or 'map'. For a posterior, "
                "model the overdispersion."
            )
        return max(1.0, float(c_hat))

    def _story(self) -> Story:
        """Return the finding in plain words, and the tables and figures of the report."""
        from popzoo.inference.reporting import general_story

        return general_story(self)

    def _failure_warning(self) -> str:
        failed = ", ".join(finding.check for finding in self._findings if finding.failure)
        return failed and (
            f"This answer comes from a fit that failed its checks ({failed}). See fit.diagnose()."
        )

    def _warn_if_failed(self) -> None:
        if message := self._failure_warning():
            warn(message)


class _OnlyForMle(ModelError, AttributeError):
    """Also an AttributeError, so that ``hasattr(fit, "aic")`` and tab completion work."""


def by_chain(draws: xr.Dataset, chains: int) -> xr.Dataset:
    """Fold a flat ``draw`` dimension into ArviZ's ``chain`` and ``draw``."""
    draws = draws.drop_vars("draw", errors="ignore").transpose("draw", ...)
    n = draws.sizes["draw"] // chains
    variables = {
        name: (("chain", *v.dims), v.values.reshape(chains, n, *v.shape[1:]), v.attrs)
        for name, v in draws.items()
    }
    return xr.Dataset(
        variables, coords={"chain": np.arange(chains), "draw": np.arange(n), **draws.coords}
    )


def end_to_end(group: xr.Dataset) -> xr.Dataset:
    """Undo `by_chain`."""
    n = group.sizes["chain"] * group.sizes["draw"]
    variables = {
        name: (v.dims[1:], v.values.reshape(n, *v.shape[2:]), v.attrs) for name, v in group.items()
    }
    return xr.Dataset(variables, coords=group.drop_vars(["chain", "draw"]).coords)
