"""The ``popzoo`` command."""

import argparse
from collections.abc import Sequence


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    parser = argparse.ArgumentParser(prog="popzoo", description="Bayesian population models.")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="fit the French wolves and forecast 15 years")
    demo.add_argument("--output", default="wolves.png", help="the figure (default: wolves.png)")
    demo.add_argument("--seed", type=int, default=1, help="fixes every draw (default: 1)")
    arguments = parser.parse_args(argv)

    import matplotlib

    import popzoo as pz

    matplotlib.use("Agg")
    fit = pz.fit(pz.PVA(pz.data.load("wolves")), seed=arguments.seed)
    forecast = fit.forecast(years=15)
    figure = forecast.plot()
    figure.axes[0].set_title("French wolves, if growth goes on as it has", loc="left")
    figure.savefig(arguments.output, dpi=150)
    print(f"{fit}\n\n{forecast}\n\nThe figure is in {arguments.output}.")
    return 0
