"""A spatial fit in plain words."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

from popzoo.report.story import Figure, Story, Table
from popzoo.report.words import change, effects, share, terms, with_interval

if TYPE_CHECKING:
    from popzoo.models.spatial.fit import SpatialFit

_MODEL = (
    "Each place has a capacity, which may rise or fall over the years. Abundance is pulled toward "
    "it and pushed about by good and bad years, and neighbouring places move together."
)
_MEANINGS = {
    "mean_log_k": "The mean log capacity in the first year.",
    "mean_trend": "The mean yearly change in log capacity.",
    "phi": "How far log abundance started above the capacity.",
    "rho": "The share of the gap to the capacity, in logs, that closes in a year.",
    "kappa": "How fast likeness fades with distance: the root of 8, over the range.",
    "range": "The distance past which places are nearly unrelated, in the coordinates' unit.",
    "sigma_u": "The standard deviation of good and bad years, on the log scale.",
    "sigma_k": "The standard deviation of log capacity over space.",
    "sigma_trend": "The standard deviation of the yearly trend over space.",
    "sigma_site": "The standard deviation of sites' own levels.",
    "sigma_site_trend": "The standard deviation of sites' own trends.",
    "theta1": "Overdispersion in proportion to the mean.",
    "theta2": "Overdispersion in proportion to the mean's square.",
    "capacity": "What one unit of a covariate adds to the log capacity.",
    "slope": "What one unit of a covariate adds to the yearly trend.",
    "detection": "What one unit of a covariate adds to the log of the response, or of its odds.",
}


def story(fit: SpatialFit) -> Story:
    """Say what the trend was, over the region and from place to place."""
    surface, trend, summary = fit._surface, fit.trend(), fit.summary()
    factors = 1 + trend[["estimate", "lower", "upper"]] / 100
    what = "the odds of presence" if surface.presence else "abundance"
    realised = change(
        f"{what} over the surveyed area, from {surface.years[0]} to {surface.years[-1]},",
        factors.loc["realised"],
        " a year",
        ("rose", "fell", "rose or fell"),
    )
    lasting = change(
        "the long-run capacity, with good and bad years set aside,",
        factors.loc["mean"],
        " a year",
        ("is rising", "is falling", "is rising or falling"),
    )
    if any(finding.check == "not_identified" for finding in fit.diagnose()):
        lasting = "These data cannot tell where the population is heading in the long run."
    maps = fit.maps()
    mapped = int(maps["realised_trend"].notnull().sum())
    fell, rose = (
        int((maps["realised_trend_upper"] < 0).sum()),
        int((maps["realised_trend_lower"] > 0).sum()),
    )
    unit = "km" if fit.spec._records.projection else "the unit of the coordinates"
    local = (
        f"Place by place, the 95% interval shows a fall on {_part(fell, mapped)} of the mapped "
        f"area, and a rise on {_part(rose, mapped)} of it. Places stay alike up to a distance of "
        f"{with_interval(summary.loc['range'])}, in {unit}."
    )
    forecast = cache(lambda: fit.forecast(10))

    def layer(name: str) -> Any:
        from popzoo.models.spatial.figures import plot_maps

        return lambda: plot_maps(fit.spec._records, maps, name, None)

    return Story(
        "Population trend in space",
        [
            realised,
            lasting,
            local,
            effects("the capacity", terms(summary, "capacity")),
            effects("the trend", terms(summary, "slope")),
        ],
        _MODEL,
        results=[
            Figure("The mean over the area near the data, by year.", fit.plot),
            Table("The trend in percent a year, and the probability of a decline.", lambda: trend),
            Figure(
                f"The last year. Grey is too far from any data. Axes are in {unit}.",
                layer("abundance"),
            ),
            Figure("Each place's trend over the years of the data.", layer("realised_trend")),
            Figure("How sure it is that each place declined.", layer("realised_decline")),
            Figure("The next 10 years, if each place keeps its trend.", lambda: forecast().plot()),
            Table(f"{surface.index_label(None)} by year, with 95% intervals.", fit.index),
        ],
        checks=[
            Figure("Patches of one colour mark a pattern that was missed.", fit.plot_residuals)
        ],
        cautions=[str(finding) for finding in fit.residual_check()],
        meanings=_MEANINGS,
    )


def _part(cells: int, total: int) -> str:
    return {0: "none", total: "all"}.get(cells) or share(cells / total)
