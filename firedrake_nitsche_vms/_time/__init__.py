"""Time stepping, for one field or many. This is not in the paper.

- `loop` is the entry point. It checks its `arguments`, advances from one output time to the next,
  and splits each interval at the `discontinuities` of the data. Its `clock` lets runs share t.
- `controller` divides those intervals into steps that meet a tolerance in the `error_norm`, and
  retries rejected steps. The `advection` test helps it to choose the scheme, the `rates` give it
  the first step, and `forcing` tells it of pulses and waves in the data.
- `time_functions` evaluates the parts of the data that depend on time alone, and finds their zeros.
- `step` takes one step, and keeps it in the `history` or takes it back. `reuse` keeps its forms
  and solvers for the next call of `evolve`.
- A step consists of the `stages` of one of the Runge-Kutta `schemes`, or is one step of `bdf`. Both
  solve the `stage_equations`.
- `algebraic` has what unknowns with a capacity of zero need.
"""

from .arguments import FieldInTime
from .loop import Evolution, StepCounts, Steps
from .reuse import StepperCache

__all__ = ["Evolution", "FieldInTime", "StepCounts", "StepperCache", "Steps"]
