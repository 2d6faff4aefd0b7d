"""The Usher model's words, checks and units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from popzoo.inference.params import Value
from popzoo.inference.traits import SamplerSettings, Traits
from popzoo.models.usher.answers.checks import statistics
from popzoo.models.usher.priors import sampler_settings
from popzoo.models.usher.record.params import read_variables
from popzoo.models.usher.record.record import Record

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

_NAMES = {
    None: "Linear",
    "ricker": "Ricker",
    "beverton_holt": "Beverton-Holt",
    "logit": "Multinomial-logit",
}


class UsherTraits(Traits):
    """What the shared tools need to know of one record."""

    least_past = 1

    def __init__(self, record: Record) -> None:
        self.record = record

    def describe(self) -> str:
        """Name the model, and count the trees."""
        record = self.record
        form, counts, setting = record.form, record.counts, record.counts.setting
        step = (
            "one census interval"
            if setting.step is None
            else f"{setting.step:g} year{'s' * (setting.step != 1)}"
        )
        stay, up, die = counts.fates.sum(axis=(0, 1))
        lines = [
            f"{_NAMES[form.density]} Usher model, rates "
            f"{'polynomial' if form.polynomial else 'by class'}, {record.recruits.capitalize()} "
            f"recruits; a step is {step}",
            f"{len(setting.bounds)} classes from {setting.bounds[0]:g} {setting.unit}; in "
            f"{len(counts.names):,} plot-interval{'s' * (len(counts.names) > 1)}, {stay:,.0f} "
            f"trees stayed, {up:,.0f} moved up, {die:,.0f} died and {counts.recruits.sum():,.0f} "
            "were recruited",
        ]
        if form.density:
            area = "" if setting.hectares is None else f" of {setting.hectares:.4g} ha"
            lines.append(
                f"Competition: {counts.density.min():.4g} to {counts.density.max():.4g} "
                f"{setting.index_label}{area}; stay, up and fecundity are at the mean, "
                f"{record.origin:.4g}"
            )
        if counts.dates is not None:
            years = np.union1d(counts.dates.opened, counts.dates.closed).tolist()
            shown = years if len(years) <= 8 else [*years[:3], "...", *years[-2:]]
            lengths = dict.fromkeys(
                f"{n * (setting.step or 1):.3g}" for n in (counts.steps.min(), counts.steps.max())
            )
            lines.append(
                f"Time: censuses in {', '.join(map(str, shown))}, "
                f"{' to '.join(lengths)} years apart"
            )
        if record.variation:
            among = " and ".join(
                f"{k}s ({len(counts.levels[k].names):,})" for k in record.variation
            )
            lines.append(f"Rates vary among {among}; stay, up and fecundity are their medians")
        if setting.dispersal:
            lines.append(
                f"Dispersal: {100 * setting.dispersal:.3g}% of a plot's recruits follow the whole "
                "stand's trees"
            )
        return "\n".join(lines)

    def read_params(self, given: Mapping[str, Value]) -> dict[str, np.ndarray]:
        """Return published parameters as the model's variables."""
        return read_variables(self.record, given)

    def sampler_settings(self) -> SamplerSettings:
        """Return the settings that suit the free parameters."""
        return sampler_settings(self.record)

    def statistics(self, observations: xr.Dataset) -> dict[str, np.ndarray]:
        """Return the overall rates, and their spread among plots."""
        fates, recruits = observations["fates"].values, observations["recruits"].values
        return statistics(fates, recruits, self.record.counts)

    def plot_check(self, observed: xr.Dataset, replicated: xr.Dataset, ax: Axes) -> None:
        """Draw the shares that move up and die, by class."""
        from popzoo.models.usher.answers.figures import plot_check

        plot_check(
            ax, self.record.counts.setting, observed["fates"].values, replicated["fates"].values
        )

    def sample_size(self) -> int:
        """Return the number of trees."""
        return round(self.record.counts.fates.sum() + self.record.counts.recruits.sum())

    def why_not_nested(self, full: Traits) -> list[str] | None:
        """Name the dependence and the variation that `full` cannot express."""
        if not isinstance(full, UsherTraits):
            return None
        ours, theirs = self.record, full.record
        lost = [f"variation among {k}s" for k in ours.variation if k not in theirs.variation]
        lost += [
            f"{r} follow density" for r in ours.form.dependent if r not in theirs.form.dependent
        ]
        reasons = [f"only the simpler one has {term}" for term in lost]
        forms = {ours.form.density, theirs.form.density}
        if None not in forms:
            # Under the logit form, fecundity follows Ricker's curve.
            if len(forms) > 1 and (ours.form.varying_fates or "beverton_holt" in forms):
                reasons.append("their forms of density dependence differ")
            if ours.counts.setting.competition != theirs.counts.setting.competition:
                reasons.append("their competition indices differ")
        return reasons or None

    def comparable(self) -> dict[str, str]:
        """Return the recruits' distribution: the two are likelihoods of different things."""
        return {"recruits": self.record.recruits}
