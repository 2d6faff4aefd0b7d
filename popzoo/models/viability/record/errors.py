"""The known errors of estimates, from ``se=``, ``cv=`` or ``interval=``."""

import re
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from popzoo.data import columns, slips
from popzoo.data.oddities import oddity
from popzoo.models.viability.record.options import Options

_NAMED_CV = re.compile(r"(?i)(?<![a-z])(cv|coef\w*.?(of.?)?var\w*)(?![a-z])")


def log_errors(table: pd.DataFrame, counts: np.ndarray, options: Options) -> np.ndarray:
    """Return each row's standard deviation on the log scale. `counts` has a value for each row."""
    keyword, counted = options.known_error, counts > 0
    if keyword is None:
        return np.zeros(counts.size)

    def positive(name: str) -> np.ndarray:
        column = columns.find_column(table, name, keyword)
        values = columns.numbers(table, column, missing=True)
        advice = (
            f"Every estimate needs a value above zero here. Fill it in, or leave {keyword}= out "
            "to estimate one error for all years."
        )
        columns.refuse(table, column, ~(values > 0) & counted, advice)
        slips.refuse_code(column, values, partial(columns.place, table))
        return np.where(counted, values, np.nan)

    if options.interval is not None:
        lower, upper = map(positive, options.interval)
        wrong = (lower > counts) | (upper < counts) | (lower >= upper)
        advice = "The interval must contain the estimate, lower limit first. Correct the row."
        columns.refuse(table, columns.find_column(table, options.interval[0]), wrong, advice)
        errors = np.log(upper / lower) / (2 * special.ndtri(0.975))
    else:
        name = getattr(options, keyword)
        given = positive(name)
        relative = given / counts if keyword == "se" else given
        _check_unit(keyword, str(name), given[counted], relative[counted])
        errors = np.sqrt(np.log1p(relative**2))
    # A zero has no relative error of its own, and is no better known than any other value.
    return np.where(counts == 0, np.nanmax(errors), errors)


def _check_unit(keyword: str, name: str, given: np.ndarray, relative: np.ndarray) -> None:
    """Refuse errors that seem to be in another unit."""
    typical = np.median(relative)
    if keyword == "cv" and typical > 3:
        oddity(
            "units",
            f"cv={name!r} is typically {typical:.3g}, an error of {typical:.0%}. If these are "
            "percentages, divide them by 100; if they are in the count's unit, give se=.",
        )
    # No survey is this precise, unless the errors are shares or percentages.
    tiny = (typical < 0.005 and given.max() <= 1.5) or (typical < 0.002 and given.max() <= 100)
    if keyword == "se" and (tiny or _NAMED_CV.search(name)):
        oddity(
            "units",
            f"se={name!r} looks like a coefficient of variation. As a standard error, in the "
            f"count's unit, it is typically {100 * typical:.2g}% of the count. If it is a share "
            f"of the count, give cv={name!r} instead.",
        )
