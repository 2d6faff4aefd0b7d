"""Which species each camera record shows, if any."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from popzoo.data.cameras.exports import column
from popzoo.data.columns import flags, match_column
from popzoo.data.errors import DataError
from popzoo.data.matching import positions, spelt
from popzoo.data.names import near_twins, tidy
from popzoo.data.numerals import MISSING
from popzoo.data.oddities import is_real, note

_NO_ANIMAL = re.compile(
    r"blanks?|empty|nothing|none|no[ _]?(?:animals?|cv result)|false[ _]trigger|misfire|vehicles?"
    r"|unknown|unclassified|unidentifi(?:ed|able)|homo(?: sapiens| species)?|humans?(?:-.*)?"
    r"|people|person",
    re.IGNORECASE,
)


class _Kind(NamedTuple):
    """What a record says of its subject, with "" where it says nothing."""

    species: str = ""
    genus: str = ""
    common: str = ""
    type: str = ""
    blank: str = ""

    @property
    def binomial(self) -> str:
        """The species, with its genus in front if that has a column of its own."""
        whole = not (self.genus and self.species) or self.species.startswith(f"{self.genus} ")
        return self.species if whole else f"{self.genus} {self.species}"

    @property
    def name(self) -> str:
        """The closest that the record comes to a species."""
        return self.binomial or self.genus or self.common

    @property
    def is_animal(self) -> bool:
        """Whether it is neither blank, a person, a vehicle nor unclassified."""
        said = (self.name, self.common, self.type)
        return self.blank != "1" and not any(map(_NO_ANIMAL.fullmatch, said))


def read_species(
    records: pd.DataFrame, given: str, wanted: str | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the species that get rows, and each record's position among them, or -1."""
    named = column(records, "species", given)
    columns = {"species": named} | {r: column(records, r) for r in _Kind._fields[1:]}
    cells = {role: records[name] for role, name in columns.items() if name is not None}
    if "blank" in cells:
        cells["blank"] = pd.Series(flags(records, columns["blank"]))
    if named == columns["common"]:
        cells.pop("genus", None)
    rows, kinds = _kinds(cells, len(records))
    names = _one_spelling([kind.name for kind in kinds], np.bincount(rows, minlength=len(kinds)))
    if wanted is not None:
        chosen = _wanted(wanted, kinds, names)
        return np.array([wanted], object), np.where(chosen, 0, -1)[rows]
    kept = np.array([kind.is_animal for kind in kinds], bool)
    if count := np.count_nonzero(~kept[rows]):
        note(f"{count:,} blank, human, vehicle or unclassified record(s) were left out.")
    if named is None:
        return np.array([""], object), np.where(kept, 0, -1)[rows]
    if count := np.count_nonzero((kept & (names == ""))[rows]):
        note(f"{count:,} record(s) without a species were left out.")
    codes, found = pd.Series(names).where(kept & (names != "")).factorize(sort=True)
    latin = "genus" in cells or named == match_column(records, "scientificName")
    vague = {k for k, kind in zip(codes, kinds, strict=True) if " " not in kind.binomial} - {-1}
    if latin and vague:
        note(f"{len(vague):,} of the {len(found):,} names are of a genus or a wider group.")
    return found.to_numpy(object) if len(found) else np.array([""], object), codes[rows]


def _kinds(cells: dict[str, pd.Series], size: int) -> tuple[np.ndarray, list[_Kind]]:
    """Return the distinct things that the records say, and which of them each one does."""
    rows, kinds = np.zeros(size, np.int64), [_Kind()]
    for role, values in cells.items():
        own, seen = pd.factorize(values)
        words = ["", *(tidy(spelt(word)) for word in seen)]
        words = ["" if word.lower() in MISSING else word for word in words]
        rows, pairs = pd.factorize(rows * len(words) + own + 1)
        kinds = [
            kinds[k]._replace(**{role: words[j]}) for k, j in (divmod(p, len(words)) for p in pairs)
        ]
    return rows, kinds


def _one_spelling(names: list[str], records: np.ndarray) -> np.ndarray:
    """Spell each name as most of its records do."""
    uses = pd.Series(records).groupby(np.array(names, object)).sum()
    usual = {name: uses[group].idxmax() for group in near_twins(uses.index) for name in group}
    if usual and not is_real("names"):
        note(f"{len(usual) - len(set(usual.values())):,} other spellings of species were merged.")
        names = [usual.get(name, name) for name in names]
    return np.array(names, object)


def _wanted(wanted: str, kinds: list[_Kind], names: np.ndarray) -> np.ndarray:
    """Mark the kinds that go by a name: scientific, common, or an epithet that is one species'."""
    for words in (list(names), [k.common for k in kinds], [k.species for k in kinds]):
        distinct = list(dict.fromkeys(words))
        if (k := positions([wanted], distinct)[0]) >= 0:
            meant = set(names[np.array(words, object) == distinct[k]])
            if len(meant) > 1:
                raise DataError(f"{wanted!r} could be {' or '.join(sorted(meant))}. Name one.")
            return (names == meant.pop()) & np.array([kind.blank != "1" for kind in kinds])
    have = sorted(set(names) - {""})
    listed = ", ".join(have[:30]) + " and more" * (len(have) > 30) or "none"
    raise DataError(f"No record has the species {wanted!r}. They have: {listed}.")
