"""Covariates of a season in which a site was not visited. Time passes there, so it needs them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from popzoo.data.detections import Detections
from popzoo.data.oddities import note


def bridged(detections: Detections, names: list[str], first_only: bool) -> pd.DataFrame:
    """Return covariates by site and season, or for the first season, with skipped ones filled.

    A value that all the other sites share is the season's own. Any other is a guess, and is
    noted: the site's last known value, which unlike a mean can be no new level of a factor.
    """
    table = detections.at("site" if first_only else "season", names)
    sites, seasons = detections.y.shape[:2]
    gaps = [n for n in names if table[n].isna().any() and not detections.is_site_covariate(n)]
    if seasons == 1 or not gaps:
        return table
    surveyed = ~np.isnan(detections.y).all(axis=-1)
    site, season = np.indices((sites, seasons)).reshape(2, -1)
    kept, table = (season == 0) | (not first_only), table.copy()
    for name in gaps:
        values = detections.at("season", [name])[name].reset_index(drop=True)
        known = values.notna().to_numpy().reshape(sites, seasons)
        passed = _from_here_on(surveyed) | (_from_here_on(known) & ~surveyed.any(axis=0))
        skipped = (passed & ~surveyed & ~known).ravel() & kept
        by_season, by_site = values.groupby(season), values.groupby(site)
        shared = by_season.transform("first")
        if by_season.nunique().max() > 1:
            shared = shared.mask(shared.notna())
        filled = shared.fillna(by_site.ffill()).fillna(by_site.bfill())
        guessed = skipped & (shared.isna() & filled.notna()).to_numpy()
        if guessed.any():
            labels = detections.layout.seasons[np.unique(season[guessed])]
            where = ", ".join(f"season {label}" for label in labels[:6])
            note(
                f"{name} is unknown where {len(np.unique(site[guessed])):,} site(s) had no visit: "
                f"{where}{' and others' if len(labels) > 6 else ''}. Each site's last known value "
                f"(or else its first) stands in. To give the real ones, add rows with {name} and "
                "an empty result."
            )
        table[name] = table[name].mask(skipped[kept], filled[kept].set_axis(table.index))
    return table


def _from_here_on(marks: np.ndarray) -> np.ndarray:
    """Tell for each site and season whether that season or a later one is marked."""
    return np.logical_or.accumulate(marks[:, ::-1], axis=1)[:, ::-1]
