"""Advection-diffusion with unresolved boundary layers, for Firedrake.

The method is from S. K. F. Stoter, M. F. P. ten Eikelder, F. de Prenter, I. Akkerman,
E. H. van Brummelen, C. V. Verhoosel and D. Schillinger, "Unification of variational multiscale
analysis and Nitsche's method, and a resulting boundary layer fine-scale model".

The modules `plotting` and `theory` are public too, and are imported on their own.
"""

from . import _backend  # noqa: F401  (first, as it checks the version of Firedrake)
from ._adaptivity import AdaptiveResult, ErrorEstimate, estimate_error, solve_adaptively
from ._boundary.interfaces import Interface
from ._common.errors import InvalidDataError
from ._common.notices import (
    BoundaryWarning,
    FormulationWarning,
    NitscheVMSWarning,
    ResolutionWarning,
    SolverWarning,
    VelocityWarning,
)
from ._forms.stability import StabilityReport
from ._global import GlobalEquation
from ._inputs.point_source import point_source
from ._inputs.time_series import time_series
from ._meshing import layered_mesh
from ._outputs.budget import Budget
from ._problem import NitscheVMSProblem
from ._projection import NitscheProjector
from ._solvers import SolveInfo, solver_preset
from ._system import NitscheVMSSystem
from ._time import StepCounts, Steps
from ._velocity import SolenoidalProjector, solenoidal

__all__ = [
    "AdaptiveResult",
    "BoundaryWarning",
    "Budget",
    "ErrorEstimate",
    "FormulationWarning",
    "GlobalEquation",
    "Interface",
    "InvalidDataError",
    "NitscheProjector",
    "NitscheVMSProblem",
    "NitscheVMSSystem",
    "NitscheVMSWarning",
    "ResolutionWarning",
    "SolenoidalProjector",
    "SolveInfo",
    "SolverWarning",
    "StabilityReport",
    "StepCounts",
    "Steps",
    "VelocityWarning",
    "estimate_error",
    "layered_mesh",
    "point_source",
    "solenoidal",
    "solve_adaptively",
    "solver_preset",
    "time_series",
]
