"""``popzoo demo``: a first result, from bundled data."""

from argparse import Namespace

import popzoo as pz
from popzoo.cli import output


def run(arguments: Namespace) -> bool:
    """Fit the French wolves, and draw their forecast."""
    output.check_figure(arguments.output)
    fit = pz.fit(pz.PVA(pz.data.load("wolves")), seed=arguments.seed)
    forecast = fit.forecast(years=15)
    figure = forecast.plot()
    figure.axes[0].set_title("French wolves, if growth goes on as it has", loc="left")
    output.save_figure(figure, arguments.output)
    print(f"{fit}\n\n{forecast}\n\nThe figure is in {arguments.output}.")
    return True
