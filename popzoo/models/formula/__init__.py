"""Formulas such as ``~ scale(elev) + habitat``, turned into design matrices.

formulaic expands the terms and codes the factors, but is never given anything to evaluate:
`expressions` interprets a short list of transforms itself. A formula from a saved fit or from
the command line therefore cannot run code.
"""

from popzoo.models.formula.design import Formula, formula_variables
from popzoo.models.formula.syntax import split_effects, split_random

__all__ = ["Formula", "formula_variables", "split_effects", "split_random"]
