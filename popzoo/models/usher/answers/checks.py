"""The Usher model's own doubts about a fit, and the statistics of its predictive checks."""

import numpy as np
from scipy.special import chdtrc, kl_div

from popzoo.inference.findings import Finding
from popzoo.models.usher.answers.resolution import density_findings, step_findings
from popzoo.models.usher.answers.structure import structure_findings
from popzoo.models.usher.record.counts import Counts
from popzoo.models.usher.record.record import Record, predict
from popzoo.models.usher.terms.rates import RATES, Rates

_ENOUGH = 5


def findings(record: Record, rates: Rates, method: str) -> list[Finding]:
    """Return the doubts about a fit whose estimates are `rates`."""
    form, counts = record.form, record.counts
    found = _misfit(counts, rates) if form.polynomial else _sparse_classes(counts, method == "mle")
    _, up, die = counts.fates.sum(axis=0).T
    sparse = counts.setting.bounds[(die < _ENOUGH) | np.append(up[:-1] < _ENOUGH, False)]
    if sparse.size and method != "mle" and not form.polynomial and form.varying_fates:
        found.append(
            Finding(
                "sparse_class",
                f"Fewer than {_ENOUGH} trees died or moved up in class "
                f"{', '.join(f'{b:g}' for b in sparse)}: too few for slopes of their own, so the "
                "priors weigh on those rates.",
                "Merge classes, or use rates='polynomial'.",
            )
        )
    if counts.orphans:
        found.append(
            Finding(
                "recruits_without_parents",
                f"{counts.orphans:,.0f} recruits appeared on plots that began the interval with "
                "no tree. They have no parents in this model, and are left out.",
                "Leave dispersal= unset, or add plots that had trees then.",
            )
        )
    m = counts.fates.shape[1]
    if form.fecundity_by_class and (rank := np.linalg.matrix_rank(counts.parents)) < m:
        found.append(
            Finding(
                "fecundity",
                f"The plots differ in structure in only {rank} ways, which cannot separate {m} "
                "fecundities.",
                "Give more plots, informative priors, or use fecundity='common'.",
                failure=method == "mle",
            )
        )
    if form.density == "beverton_holt":
        steep = [r for r in RATES if (getattr(rates, f"{r}_slope") * rates.origin >= 1).any()]
        if steep:
            found.append(
                Finding(
                    "beverton_holt",
                    f"{' and '.join(steep).capitalize()} must fall faster than 1 / density, so "
                    "the Beverton-Holt coefficients are negative and the curve has a pole below "
                    "the observed densities.",
                    "It holds only near those densities: use density='ricker' or 'logit' to "
                    "project a logged stand.",
                )
            )
    found += density_findings(record) + step_findings(counts, rates)
    return found + structure_findings(record, rates, method)


def statistics(fates: np.ndarray, recruits: np.ndarray, counts: Counts) -> dict[str, np.ndarray]:
    """Reduce each replicate to its overall rates, and to their spread among plots."""
    trees, parents = counts.fates.sum(axis=(1, 2)), counts.parents.sum(axis=1)
    result = {}
    for name, events, exposed in (
        ("share moving up", fates[..., 1].sum(axis=-1), trees),
        ("share dying", fates[..., 2].sum(axis=-1), trees),
        ("recruits per tree", recruits, parents),
    ):
        result[name] = events.sum(axis=1) / exposed.sum()
        if len(trees) > 1:
            gaps = (events - result[name][:, None] * exposed)[:, exposed > 0]
            result[f"{name}, sd among plots"] = np.sqrt(
                (gaps**2 / exposed[exposed > 0]).sum(axis=1) / exposed.sum()
            )
    return result


def _sparse_classes(counts: Counts, by_likelihood: bool) -> list[Finding]:
    stay, up, die = counts.fates.sum(axis=0).T
    empty, bounds = stay + up + die == 0, counts.setting.bounds
    remedy = "Merge classes, use rates='polynomial', or " + (
        "fit by method='nuts'." if by_likelihood else "give informative priors."
    )
    doubts = [
        (
            "empty_class",
            empty,
            "No tree was followed in {}: "
            + (
                "its rates are arbitrary, and with no deaths it looks immortal."
                if by_likelihood
                else "its rates are the prior's."
            ),
        )
    ]
    if by_likelihood:
        stuck = (up == 0) & ~empty & (bounds < bounds[-1])
        doubts += [
            (
                "immortal_class",
                (die == 0) & ~empty,
                "No tree died in {}, so it looks immortal and long projections pile trees up.",
            ),
            (
                "no_growth",
                stuck,
                "No tree moved up from {}, so the classes above look out of reach.",
            ),
        ]
    return [
        Finding(
            check,
            message.format("class " + ", ".join(f"{b:g}" for b in bounds[which])),
            remedy,
            failure=by_likelihood and check == "empty_class",
        )
        for check, which, message in doubts
        if which.any()
    ]


def _misfit(counts: Counts, rates: Rates) -> list[Finding]:
    """Test each class's totals against the quadratics, which can miss the sparse large classes."""
    expected = (counts.fates.sum(axis=-1, keepdims=True) * predict(rates, counts)[0][0]).sum(axis=0)
    observed = counts.fates.sum(axis=0)
    deviance = 2 * kl_div(observed, np.maximum(expected, 1e-12)).sum(axis=1)
    worst = int(deviance.argmax())
    # Each class has two free shares and the last has one; the quadratics use up six.
    df = max(2 * np.count_nonzero(observed.any(axis=1)) - 7, 1)
    if chdtrc(df, deviance.sum()) > 1e-3:
        return []
    return [
        Finding(
            "polynomial",
            f"The quadratics miss class {counts.setting.bounds[worst]:g}: "
            f"{observed[worst, 1]:,.0f} trees moved up and {observed[worst, 2]:,.0f} died, where "
            f"they expect {expected[worst, 1]:,.0f} and {expected[worst, 2]:,.0f}.",
            "Compare with rates='by_class' or density='logit' before trusting answers about that "
            "class.",
        )
    ]
