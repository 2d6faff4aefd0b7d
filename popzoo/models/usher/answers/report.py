"""An Usher fit in plain words."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

from popzoo.inference.errors import ModelError
from popzoo.models.usher.answers.stand import Answers
from popzoo.models.usher.record.record import Record
from popzoo.models.usher.terms.rates import Setting
from popzoo.report.story import Figure, Story, Table
from popzoo.report.words import change, share, with_interval

if TYPE_CHECKING:
    import matplotlib.figure

_YEARS = 30
_MODEL = (
    "Trees are sorted into classes by diameter. In each step a tree stays in its class, moves up "
    "one or dies, and recruits enter the smallest class."
)
_POLYNOMIAL = "A coefficient of the quadratic, over the classes' numbers, for {}."
_MEANINGS = {
    "stay": "The chance that a tree survives a step and stays in its class.",
    "up": "The chance that a tree survives a step and moves up one class.",
    "fecundity": "Recruits for each tree, in a step.",
    "growth_rate": "What multiplies the number of trees in a step, in the long run, if the rates "
    "stay as they are at the mean density. 1 is no change.",
    "stable_distribution": "Each class's share of the trees in that long run.",
    "plot_sd": "How much plots differ: 0.3 is about 30% either way.",
    "interval_sd": "How much good and bad intervals differ: 0.3 is about 30% either way.",
    "mu": "Staying, without competition.",
    "nu": "Moving up, without competition.",
    "alpha": "Fecundity, without competition.",
    "xi": "How fast staying falls with each unit of competition.",
    "kappa": "How fast moving up falls with each unit of competition.",
    "beta": "How fast fecundity falls with each unit of competition.",
    **{f"mu{power}": _POLYNOMIAL.format("staying") for power in range(3)},
    **{f"nu{power}": _POLYNOMIAL.format("moving up") for power in range(3)},
}


def story(record: Record, answers: Answers, plot: Callable[[], matplotlib.figure.Figure]) -> Story:
    """Say how the stand grows, or where it settles."""
    setting, crowded = record.counts.setting, record.form.density is not None
    forecast = cache(lambda: answers.forecast(_YEARS))
    finding, results = (_dependent if crowded else _linear)(answers, setting)
    span = f"{_YEARS} {'steps' if setting.step is None else 'years'}"
    return Story(
        "Forest stand dynamics",
        finding,
        _MODEL
        + " The rates change with crowding." * crowded
        + f" The rates differ among {'s and '.join(record.variation)}s." * bool(record.variation),
        results=[
            Figure("The sizes of the trees now, and those that the stand tends to.", plot),
            *results,
            Figure(
                f"The next {span}, without logging.",
                lambda: forecast().plot(),
                lambda: forecast().notes,
            ),
            Table(
                "The forecast number of trees, with 95% intervals.", lambda: forecast().summary()
            ),
        ],
        meanings=_MEANINGS,
    )


def _linear(answers: Answers, setting: Setting) -> tuple[list[str], list[Table | Figure]]:
    dated = setting.step is not None
    growth = change(
        "the number of trees, at these rates,",
        answers.stochastic_growth_rate(annual=dated),
        " a year" if dated else " a census interval",
        (
            "will in the long run grow",
            "will in the long run fall",
            "will in the long run grow or fall",
        ),
    )
    caveat = (
        "The long run assumes that survival, growth and recruitment stay as they were measured. "
        "This model leaves out crowding, which in a real stand stops growth sooner or later."
    )
    matrix = Table(
        "The matrix: what one tree of each column's class leaves in each row's, a step later.",
        lambda: answers.matrix().rename(columns="{:g}".format),
    )
    return [growth, caveat], [matrix]


def _dependent(answers: Answers, setting: Setting) -> tuple[list[str], list[Table | Figure]]:
    try:
        equilibrium = answers.equilibrium()
    except ModelError:
        return ["The estimated rates lead to no stable equilibrium, so none is given."], []
    table, hectares = equilibrium.summary(), setting.hectares
    plot = "a plot" if hectares is None else f"a plot of {hectares:.4g} ha"
    stable = equilibrium.outcomes["stable"] / len(equilibrium.draws)
    finding = [
        f"{'If it settles at all' if stable < 0.975 else 'Left alone'}, the stand settles at "
        f"{with_interval(table.loc['trees'], unit=f' trees on {plot}')}, with a basal area of "
        f"{with_interval(table.loc['basal_area'], unit=' m²')}.",
        f"Of the sets of rates that the data allow, {share(stable)} lead to a stable equilibrium. "
        "It may lie far ahead, and assumes that the rates go on answering to crowding as they did.",
    ]
    return finding, [
        Figure("The equilibrium, beside the plots as they were observed.", equilibrium.plot),
        Table("The equilibrium by class, in trees a plot; basal area in m².", lambda: table),
    ]
