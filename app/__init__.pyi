from .blocks.errors import DataError as DataError
from .blocks.errors import EcmError as EcmError
from .blocks.errors import EcmWarning as EcmWarning
from .blocks.errors import ModelError as ModelError
from .blocks.errors import SimulationError as SimulationError
from .blocks.errors import SolverError as SolverError
from .blocks.members import Setting as Setting
from .blocks.tables import Arrhenius as Arrhenius
from .blocks.tables import Table as Table
from .diagrams.diagram import Diagram as Diagram
from .diagrams.loading import load as load
from .diagrams.packs import in_parallel as in_parallel
from .diagrams.packs import in_series as in_series
from .diagrams.series import Series as Series
from .studies.estimation import estimate as estimate
from .studies.estimation import kalman_filter as kalman_filter
from .studies.export import export as export
from .studies.fitting.plot import plot_fit as plot_fit
from .studies.fitting.problem import FitProblem as FitProblem
from .studies.fitting.problem import fit as fit
from .studies.records import read as read
from .studies.simulation import simulate as simulate
from .studies.stepper import Stepper as Stepper
from .studies.study import run_study as run_study

__version__: str
