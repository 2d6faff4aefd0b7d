"""Find the labels of one table among those of another, however each was typed or stored."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from popzoo.data.names import near_twins, tidy

UNKNOWN, AMBIGUOUS = -1, -2
_TRUTHS = {"true": "1", "false": "0"}


def positions(labels: Iterable[object], known: Iterable[object]) -> np.ndarray:
    """Return each label's position among the distinct `known` ones, `UNKNOWN` or `AMBIGUOUS`.

    6, 6.0 and "6" are one label. One that is not known as it is written is looked for in another
    case, spacing or padding, so that 1 finds "001". It is ambiguous if that finds several.
    """
    rows, seen = pd.factorize(labels if hasattr(labels, "dtype") else pd.Series(list(labels)))
    texts, exact = list(map(spelt, seen)), {spelt(name): k for k, name in enumerate(known)}
    found = {text: exact.get(text, UNKNOWN) for text in texts}
    if lacking := [text for text, k in found.items() if k == UNKNOWN]:
        plain: dict[str, list[str]] = {}
        for text in (*exact, *lacking):
            plain.setdefault(_TRUTHS.get(text.lower(), tidy(text)), []).append(text)
        twins = ([text for name in group for text in plain[name]] for group in near_twins(plain))
        for group in (*twins, *plain.values()):
            if own := [exact[text] for text in group if text in exact]:
                found |= {
                    t: own[0] if len(own) == 1 else AMBIGUOUS for t in group if t not in exact
                }
    return np.array([*(found[text] for text in texts), UNKNOWN])[rows]


def spelt(label: object) -> str:
    """Return a label as text, with 2.0 as 2 and a midnight as its date."""
    whole = isinstance(label, float | np.floating) and float(label).is_integer()
    return f"{label:.0f}" if whole else str(label).removesuffix(" 00:00:00")
