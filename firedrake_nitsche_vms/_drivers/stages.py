"""One step by Irksome, with a matrix that is kept for as long as nothing in it changes."""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations
from ufl.algorithms import expand_derivatives
from ufl.classes import Expr

from .._common.watch import Watch, inputs
from .._method.formulation import Formulation
from .._solvers import checked_options, solver_preset

#: Newton's method ends at this fraction of the first residual,
NEWTON_TOLERANCE = 1e-10
#: or at the residual that this relative noise in u would cause. A state at rest starts there.
ROUND_OFF = 1e-13


class Stages:
    """Irksome's stepper for a problem. It has a clock of its own, and leaves `t` alone."""

    def __init__(
        self,
        problem: Formulation,
        u: fd.Function,
        t: fd.Constant,
        scheme: Any,
        capacity: Expr,
        solver_parameters: Mapping[str, Any] | None,
    ) -> None:
        irksome = _irksome()
        self._scheme = _checked_scheme(irksome, scheme)
        self._u, self._mesh, self._taped = u, problem.V.mesh(), annotate_tape()
        self.fractions = [float(c) for c in self._scheme.c]
        w, trial = fd.TestFunction(problem.V), fd.TrialFunction(problem.V)
        self.nonlinear = u in inputs(problem.residual(trial, w, capacity * trial))

        F = problem.residual(u, w, capacity * irksome.Dt(u))
        self._clock, self._dt = self._real(), self._real()
        # The tape keeps no history of a Constant, so it gets a Function in place of each.
        taped = [c for c in inputs(F) if self._taped and isinstance(c, fd.Constant) and c is not t]
        self._mirrors = {c: [self._real() for _ in c.dat.data_ro.flat] for c in taped}
        mapping = {c: _shaped(parts, c.ufl_shape) for c, parts in self._mirrors.items()}
        self._F = ufl.replace(F, mapping | {t: self._clock})
        if self.nonlinear:  # what the residual of a step makes of noise in u
            self._noise = fd.Function(problem.V)
            rate = capacity * self._noise / self._dt
            self._response = get_assembler(
                problem.source(rate, w) + problem.operator(self._noise, w)
            )
        self._given = checked_options(solver_parameters)
        self._stepper: Any = None
        self._watch: Watch | None = None

    def advance(self, now: float, dt: float) -> None:
        """Take `u` from `now` to `now + dt`."""
        if annotate_tape() != self._taped:
            raise ValueError("Recording was switched during evolve(); call it anew after that.")
        _follow(self._clock, now)
        _follow(self._dt, dt)
        for constant, parts in self._mirrors.items():
            for part, value in zip(parts, constant.dat.data_ro.flat, strict=True):
                _follow(part, value)
        self._stepper = self._stepper or self._new_stepper()
        if self.nonlinear and "snes_atol" not in self._given:
            self._stepper.solver.snes.setTolerances(atol=self._round_off())
        self._stepper.advance()

    def _new_stepper(self) -> Any:
        one_at_a_time = self._scheme.is_diagonally_implicit
        options = solver_preset("automatic" if one_at_a_time else "direct") | {"mat_type": "aij"}
        if any(key.startswith(("ksp_type", "pc_", "mat_type")) for key in self._given):
            options = {}
        options |= {"snes_type": "ksponly"}
        if self.nonlinear:  # a replay of the tape builds its solver from these options alone
            newton = {"snes_rtol": NEWTON_TOLERANCE, "snes_atol": self._round_off(), "snes_stol": 0}
            options |= {"snes_type": "newtonls", **newton}
        irksome = _irksome()
        coupled = irksome.stage_derivative.StageDerivativeTimeStepper
        stepper = (irksome.DIRKTimeStepper if one_at_a_time else coupled)(
            self._F,
            self._scheme,
            self._clock,
            self._dt,
            self._u,
            solver_parameters=options | self._given,
            **({} if self._taped else {"pre_function_callback": self._keep_matrix}),
        )
        self._watch = Watch(self._mesh, expand_derivatives(stepper.problem.J))
        return stepper

    def _keep_matrix(self, _: PETSc.Vec) -> None:
        """Before each residual, tell Firedrake whether the matrix that it has is still right."""
        assert self._watch
        problem = self._stepper.problem
        if self._watch.changed():
            self._stepper.invalidate_jacobian()
            self._watch.accept()
        # Set here: with constant_jacobian=True, coarse multigrid levels would never be renewed.
        problem._constant_jacobian = True

    @no_annotations
    def _round_off(self) -> float:
        """Return the size of a residual that is round-off, in the problem's own units."""
        signs = np.random.default_rng(0).choice([-1, 1], self._u.dat.data_ro.size)
        self._noise.dat.data_wo[:] = ROUND_OFF * signs * self._u.dat.data_ro
        with self._response.assemble().dat.vec_ro as response:
            return response.norm()

    def _real(self) -> fd.Function:
        return fd.Function(fd.FunctionSpace(self._mesh, "R", 0))


def is_variable(value: Any) -> bool:
    """Return whether `value` is a scalar Constant, or a Function that stands for one."""
    real = isinstance(value, fd.Function) and value.ufl_element().family() == "Real"
    return (real or isinstance(value, fd.Constant)) and not value.ufl_shape


def _follow(real: fd.Function, value: float) -> None:
    if real.dat.data_ro[0] != value:
        real.assign(float(value))


def _shaped(parts: list[fd.Function], shape: tuple[int, ...]) -> Expr:
    entries = np.empty(len(parts), object)
    entries[:] = parts
    return ufl.as_tensor(entries.reshape(shape).tolist())


def _irksome() -> ModuleType:
    try:
        import irksome
    except ImportError as error:
        raise ImportError(
            "evolve() needs Irksome. Run `pip install irksome`, and write `import irksome` at the "
            "top of your script."
        ) from error
    except Exception as error:
        if type(error).__name__ != "IrksomeImportOrderException":  # its module did not load
            raise
        raise ImportError(
            "Irksome was imported too late. Write `import irksome` at the top of your script, "
            "before any form or problem is built."
        ) from error
    return irksome


def _checked_scheme(irksome: ModuleType, scheme: Any) -> Any:
    if scheme is None:
        return irksome.PareschiRusso(1 - 0.5**0.5)  # second order and L-stable, with one matrix
    if not isinstance(scheme, irksome.tableaux.ButcherTableaux.ButcherTableau):
        raise TypeError(
            f"scheme is {scheme!r}; give one of Irksome's Runge-Kutta tableaux, such as "
            "BackwardEuler() or RadauIIA(2). For its other methods, use residual()."
        )
    return scheme
