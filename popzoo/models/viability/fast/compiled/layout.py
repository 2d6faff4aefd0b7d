"""The arrays that the compiled posterior reads."""

import numpy as np

# The places in `p`, the vector of all parameters. One that a form lacks holds a value that has no
# effect. From CV on come each index's error, each index's scale and the covariates' effects.
RATE, INTRINSIC, DEPENDENCE, LEVEL, THETA, BRAKING, BRAKING_AT, PROCESS, DEMOGRAPHIC = range(9)
FACTOR, FIRST, PERSISTENCE, DELAYED, DRIFT, TREND, CV = range(9, 16)

BEFORE, AFTER = 1, 2  # the harvest's timing
BY_YEAR, BY_ABUNDANCE = 1, 2  # what sets braking off
NEGBIN, POISSON, ROUNDED = range(3)  # as in counts.OBSERVATIONS, where the continuous ones follow
LOG, LOGIT = 1, 2  # the scale on which a prior is normal
TOTAL, RATIO, BY_NOISE, STRETCHED, SINH = range(1, 6)  # see parameters.constrain


def _table(whole: str, real: str) -> np.dtype:
    return np.dtype([(n, "i8") for n in whole.split()] + [(n, "f8") for n in real.split()])


# If `pinned`, the first abundance is sampled as a parameter, and not with the states.
FORM = _table("harvest braking observation drifts series pinned", "years count_variance")
# The step that starts in each year, and the rough `path` of log counts. The trend has moved the
# typical level for `elapsed` years.
YEAR = _table("", "year removed braked path elapsed")
# `log` is that of the count, or for a zero of the limit. The count's normal stand-in lies `gap`
# above the path, with a `variance`.
COUNT = _table("at part", "value log error gap variance")
# A parameter is `origin + side * distance`, with a distance under `width`. With no `side` it is
# unbounded. Its prior is normal on the scale `link`, times p^power (1 - p)^power_left exp(-rate p).
# With `degrees` it is Student's t instead. One that `follows` is that of p over the index factor.
PARAMETER = _table(
    "slot change link follows",
    "origin side width centre unit mu precision degrees power power_left rate",
)
