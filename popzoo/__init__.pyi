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
from .models.usher.census.census import Census as Census
from .models.usher.census.census import transitions as transitions
from .models.usher.equilibrium import Equilibrium as Equilibrium
from .models.usher.fit import UsherFit as UsherFit
from .models.usher.forecast import StandForecast as StandForecast
from .models.usher.given import UsherRates as UsherRates
from .models.usher.projection import Logging as Logging
from .models.usher.spec import Usher as Usher
from .models.viability.spec import PVA as PVA

__version__: str
