"""What all figures share: colours, sizes and the making of axes."""

from typing import Any

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
COLOURS = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
INK, GREY = "#222222", "#888888"
SEQUENTIAL, DIVERGING = "viridis", "RdBu"


def subplots(rows: int = 1, columns: int = 1, **keywords: Any) -> tuple[Any, Any]:
    """Make a figure and its axes, narrow enough to read on a phone.

    A notebook shows the figure once, whether or not it is the cell's last value.
    """
    import matplotlib.pyplot as plt

    keywords.setdefault("figsize", (6.4, 1.2 + 2.8 * rows))
    figure, axes = plt.subplots(rows, columns, layout="constrained", **keywords)
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_prop_cycle(color=COLOURS)
    # Jupyter would show a returned figure, and then again as one that is still open.
    figure._ipython_display_ = lambda: _show_once(figure)  # type: ignore[attr-defined]
    return figure, axes


def axes_or_new(ax: Any = None) -> Any:
    """Return the user's axes, or those of a new figure."""
    return subplots()[1] if ax is None else ax


def _show_once(figure: Any) -> None:
    import matplotlib.pyplot as plt
    from IPython.display import display

    show = vars(figure).pop("_ipython_display_")
    try:
        display(figure)
    finally:
        figure._ipython_display_ = show
    plt.close(figure)
