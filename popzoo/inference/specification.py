"""The protocol between a model and the inference layer."""

from __future__ import annotations

from abc import ABCMeta, abstractmethod
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from popzoo.inference.errors import ModelError

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from popzoo.inference.findings import Finding
    from popzoo.inference.fit import Fit
    from popzoo.inference.forecast import Forecast
    from popzoo.inference.marginal import Marginal
    from popzoo.inference.priors import Prior


class _Freezing(ABCMeta):
    """Freeze an instance once its constructor has returned."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        instance = super().__call__(*arguments, **keywords)
        vars(instance)["_frozen"] = True
        return instance


class Specification(metaclass=_Freezing):
    """A model and its data, checked and frozen. Subclass it to get every inference tool.

    The protocol is `build`, and where they apply `latent`, `marginal` and `project`. Public
    methods beyond those have defaults that are derived from the PyMC model.

    Wherever a method takes ``draws``, that is an ``xarray.Dataset`` of the model's named
    variables whose first dimension is ``draw``.

    Parameters
    ----------
    data : pandas.DataFrame, optional
        The table. It is stored with every saved fit.
    **options
        The subclass's other keywords, such that ``type(self)(data, **options)`` gives the same
        specification. They are stored as JSON, where `Prior` objects are allowed too.

    Attributes
    ----------
    latent : tuple of str
        Free variables that ``laplace``, ``map`` and ``mle`` integrate out.
    parameters : tuple of str or None
        The variables that ``summary()`` lists. By default, all that depend on no latent one.
    """

    latent: tuple[str, ...] = ()
    parameters: tuple[str, ...] | None = None

    def __init__(self, data: pd.DataFrame | None = None, **options: Any) -> None:
        self._data = pd.DataFrame() if data is None else data.copy()
        self._options = deepcopy(options)

    # The protocol

    @abstractmethod
    def build(self) -> pm.Model:
        """Return a new, plain PyMC model.

        Pass data through ``pm.Data``, and one compilation serves every data set. A variable
        whose name starts with an underscore is working space, and is not kept in a fit.
        Optimisers and chains start from the variables' ``initval``.
        """

    def marginal(self) -> Marginal | None:
        """Return a faster marginal likelihood than the general one, or None."""
        return None

    def project(
        self, draws: xr.Dataset, years: int, rng: np.random.Generator, **scenario: Any
    ) -> Forecast:
        """Carry each draw `years` years past the data, with process noise."""
        raise ModelError(
            f"{type(self).__name__} has no dynamics to carry forward. "
            "To forecast from a model of your own, give it a project() method."
        )

    # For leave-future-out comparison

    def observed_years(self) -> list[int]:
        """Return the years that have observations, in order."""
        raise self._timeless()

    def until(self, year: int) -> Specification:
        """Return the same model on the data up to and including `year`."""
        raise self._timeless()

    def log_predictive(self, past: Fit, year: int, rng: np.random.Generator) -> np.ndarray:
        """Return the log-density of `year`'s observations under each draw of an earlier fit."""
        raise self._timeless()

    def _timeless(self) -> ModelError:
        return ModelError(
            f"{type(self).__name__} cannot be refitted on its past: that takes the methods "
            "observed_years, until and log_predictive. Use pz.compare."
        )

    # Defaults derived from the PyMC model

    def observed(self) -> xr.Dataset:
        """Return the observations that enter the likelihood."""
        from popzoo.inference import predictive

        return predictive.observed(self.build())

    def replicate(self, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Simulate the observations once for each draw, in the shape of `observed`."""
        from popzoo.inference import predictive

        return predictive.replicate(self.build(), draws, rng)

    def pointwise(self, draws: xr.Dataset) -> xr.Dataset:
        """Return each draw's log-likelihood for each unit that LOO and WAIC leave out."""
        from popzoo.inference import predictive

        return predictive.pointwise(self.build(), draws)

    def derive(self, draws: xr.Dataset) -> dict[str, xr.DataArray]:
        """Return further functions of the parameters to keep, such as an eigenvalue.

        `draws` may lack the latent variables. An attribute ``link`` of ``"log"`` or ``"logit"``
        keeps a quantity's Wald interval within its range.
        """
        return {}

    def findings(self, fit: Fit) -> list[Finding]:
        """Return the model's own doubts about a fit, to join the general diagnosis."""
        return []

    # What the specification holds

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the table."""
        return self._data.copy() if "_data" in vars(self) else pd.DataFrame()

    @property
    def options(self) -> dict[str, Any]:
        """A copy of the keywords that the specification was made with."""
        return deepcopy(vars(self).get("_options", {}))

    @property
    def priors(self) -> dict[str, Prior]:
        """Every parameter's prior. ``spec.priors | {...}`` changes some of them."""
        return dict(vars(self).get("_priors", {}))

    def replace(self, data: Any = None, **options: Any) -> Self:
        """Return the same specification with another table, or with other keywords."""
        return type(self)(self.data if data is None else data, **(self.options | options))

    def __setattr__(self, name: str, value: Any) -> None:
        if "_frozen" in vars(self) and not name.startswith("_"):
            raise AttributeError(
                f"A specification is frozen. Use spec.replace({name}=...) to get a changed copy."
            )
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        lines = [self._describe()]
        if self.priors:
            lines += ["Priors", *(f"  {name} ~ {prior}" for name, prior in self.priors.items())]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        from popzoo.report.html import card

        priors = pd.DataFrame(
            {"prior": list(map(repr, self.priors.values()))},
            pd.Index(self.priors, name="parameter"),
        )
        return card(self._describe(), table=priors if len(priors) else None)

    # Private hooks for the package's own families

    def _describe(self) -> str:
        """Say what the model and the data are, in a few lines."""
        return type(self).__name__

    def _fit_class(self) -> type[Fit]:
        """Return the subclass of `Fit` that holds the family's answers and main figure."""
        from popzoo.inference.fit import Fit

        return Fit

    def _for_mle(self) -> Specification:
        """Return a specification whose priors bound no parameter more than its support does."""
        return (
            self
            if self.options.get("priors", "default") == "default"
            else self.replace(priors="default")
        )

    def _natural_priors(self) -> dict[str, Prior]:
        """Return the default priors, whose supports are the parameters' own."""
        return self._for_mle().priors if "priors" in self.options else {}

    def _fast_model(self) -> pm.Model:
        """Return `build`'s posterior and variables, in the form that is fastest to optimise."""
        return self.build()

    def _tuned_settings(self, pilot: Callable[[], Fit]) -> Mapping[str, Any]:
        """Override `_sampler_defaults` with what only a pilot fit can tell."""
        return {}

    def _sampling_model(self, pilot: Callable[[], Fit]) -> pm.Model:
        """Return the model that NUTS runs on. Calling `pilot` gives a ``map`` fit to tune it by."""
        return self.build()

    def _sampler_defaults(self) -> Mapping[str, Any]:
        """Override fields of `nuts.Settings`: draws, tune, target_accept, jitter, compiled."""
        return {}

    def _too_large_for_nuts(self) -> str | None:
        """Say why ``auto`` should use Laplace, from the model's size alone."""
        return None

    def _prior_predictive(self, n: int, rng: np.random.Generator) -> tuple[xr.Dataset, xr.Dataset]:
        """Draw `n` parameter sets from the priors, and observations from each."""
        from popzoo.inference import predictive

        return predictive.from_priors(self, n, rng)

    def _prior_findings(self, draws: xr.Dataset, replicated: xr.Dataset) -> list[Finding]:
        """Say what is absurd in the output of `_prior_predictive`."""
        return []

    def _statistics(self, observations: xr.Dataset) -> dict[str, np.ndarray]:
        """Reduce each draw of the observations to the figures that the checks compare."""
        from popzoo.inference import predictive

        return predictive.statistics(observations)

    def _plot_check(self, replicated: xr.Dataset, ax: Any) -> None:
        """Draw replicated observations beside the real ones."""
        from popzoo.report.figures import plot_distributions

        plot_distributions(ax, self.observed(), replicated)

    def _sample_size(self) -> int:
        """Return the number of independent units, for AICc and BIC."""
        return sum(int(values.notnull().sum()) for values in self.observed().values())

    def _comparable(self) -> dict[str, Any]:
        """Return what two fits must share, beyond the observations, to be compared."""
        return {}
