from . import data as data
from .data import DataError as DataError
from .data import read as read
from .inference.checks import prior_check as prior_check
from .inference.comparison import compare as compare
from .inference.comparison import likelihood_ratio as likelihood_ratio
from .inference.errors import FitWarning as FitWarning
from .inference.errors import ModelError as ModelError
from .inference.findings import Finding as Finding
from .inference.fit import Fit as Fit
from .inference.forecast import Forecast as Forecast
from .inference.marginal import Marginal as Marginal
from .inference.methods import fit as fit
from .inference.priors import Prior as Prior
from .inference.specification import Specification as Specification
from .inference.storage import load as load
from .models.viability.spec import PVA as PVA

__version__: str
