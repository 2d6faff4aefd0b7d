"""From the words of a command line to Python's values. Nothing is evaluated."""

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any

import popzoo as pz

_MAX_RANGE = 100_000


class UsageError(ValueError):
    """The command cannot be carried out as it was typed."""


def number(text: str) -> int | float:
    """Read a number, keeping a whole one whole."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    hint = " Write decimals with a point." * ("," in text)
    raise UsageError(f"{text!r} is not a number.{hint}")


def scalar(text: str) -> Any:
    """Read a number if the text is how Python would write one, so that 007 stays a name."""
    return number(text) if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", text) else text


def formula(text: str) -> str | None:
    """Read a formula, or ``none``."""
    return None if text.lower() == "none" else text


def name_or_false(text: str) -> str | bool:
    """Read a column's name, or ``false`` to do without the one that a default would find."""
    return False if text.lower() == "false" else text


def character(text: str) -> str:
    """Read a separator. A tab is hard to type."""
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def truth(text: str) -> bool:
    """Read true or false."""
    if text.lower() not in ("true", "yes", "1", "false", "no", "0"):
        raise UsageError(f"{text!r} is neither true nor false.")
    return text.lower() in ("true", "yes", "1")


def names(words: Sequence[str]) -> list[str]:
    r"""Read a list, separated by spaces or commas. ``\,`` is a comma within a name."""
    parts = (part for word in words for part in re.split(r"(?<!\\),", word))
    return [part.replace("\\,", ",").strip() for part in parts if part.strip()]


def numbers(words: Sequence[str]) -> list[int | float]:
    """Read a list of numbers, in which ``first:last`` and ``first:last:step`` include both ends."""
    found: list[int | float] = []
    for part in names(words):
        ends = [number(end) for end in re.sub(r"^(\d+)-(\d+)$", r"\1:\2", part).split(":")]
        if len(ends) == 1:
            found += ends
            continue
        first, last, step = [*ends, 1][:3]
        if len(ends) > 3 or not (step > 0 and 0 <= (last - first) / step < _MAX_RANGE):
            raise UsageError(
                f"{part!r} is not a rising range of under {_MAX_RANGE:,} values, such as 10:60:5."
            )
        found += [round(first + i * step, 10) for i in range(int((last - first) / step + 1e-9) + 1)]
    return found


def one_or_more(read: Callable[[Sequence[str]], list[Any]]) -> Callable[[Sequence[str]], Any]:
    """Make a reader of lists give a single value on its own."""

    def single_or_list(words: Sequence[str]) -> Any:
        values = read(words)
        return values[0] if len(values) == 1 else values

    return single_or_list


def scalars(words: Sequence[str]) -> list[Any]:
    """Read a list of numbers and names."""
    return [scalar(part) for part in names(words)]


def pairs(words: Sequence[str], read: Callable[[str], Any] = str) -> dict[str, Any]:
    """Read ``name=value`` words. A name may hold ``=`` within brackets."""
    found = {}
    for word in words:
        match = re.fullmatch(r"((?:[^=\[]|\[.*\])*)=(.*)", word, flags=re.S)
        if match is None:
            raise UsageError(f"{word!r} is not of the form name=value.")
        if match[1].strip() in found:
            raise UsageError(f"{match[1]!r} is given twice. Give it once.")
        found[match[1].strip()] = read(match[2].strip())
    return found


def prior(text: str) -> Any:
    """Read a prior as it is printed, such as ``Normal(mu=0, sigma=1)``."""
    try:
        call = ast.parse(text.strip(), mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name) or call.args:
            raise ValueError(text)
        arguments = {str(word.arg): ast.literal_eval(word.value) for word in call.keywords}
        if "distribution" in arguments:
            raise ValueError(text)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        raise UsageError(
            f"{text!r} is not a prior. Name each argument, as in 'Normal(mu=0, sigma=1)'."
        ) from None
    return pz.Prior(call.func.id, **arguments)


def priors(words: Sequence[str]) -> tuple[str, dict[str, Any]]:
    """Read a preset's name, ``parameter=prior`` words, or both."""
    presets = [word for word in words if "=" not in word]
    if len(presets) > 1:
        raise UsageError("Give one preset, and quote each prior: 'rho=Beta(alpha=2, beta=2)'.")
    return (presets or ["default"])[0], pairs([word for word in words if "=" in word], prior)
