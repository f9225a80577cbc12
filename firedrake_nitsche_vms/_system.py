"""A linear system that is solved again and again, reusing whatever has not changed."""

from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks import SolveVarFormBlock
from firedrake.petsc import PETSc
from petsctools import flatten_parameters
from pyadjoint import annotate_tape, get_working_tape, stop_annotating
from ufl.classes import Form

from ._bounds import Bounds, solve_inequality
from ._downwind import Unknowns
from ._matrices import Assembled
from ._parallel import anywhere
from ._presets import solver_preset
from ._solvers import AutomaticSolver, SolveInfo
from ._state import Watch


class LinearSystem:
    """Assembles, checks and solves `bilinear` == `linear`.

    `blame` raises for the datum behind a NaN. If the system is `conservative`, it is the
    transpose that can leave a constant free.
    """

    def __init__(
        self, bilinear: Form, linear: Form, conservative: bool, blame: Callable[[], None]
    ) -> None:
        self._bilinear, self._linear = bilinear, linear
        self._conservative, self._blame = conservative, blame
        self._V = bilinear.arguments()[0].function_space()
        self._matrix: Any = None
        self._matrix_watch = Watch(self._V.mesh(), bilinear)
        self._automatic = AutomaticSolver(Unknowns(self._V))
        self._configured: ConfiguredSolver | None = None

    def solve(
        self, parameters: Mapping[str, Any] | None, prefix: str | None, bounds: Bounds | None
    ) -> tuple[fd.Function, SolveInfo]:
        """Return a new solution and how it was found, and record the solve for adjoints."""
        if parameters is not None and not isinstance(parameters, Mapping):
            raise TypeError(
                f"solver_parameters is a {type(parameters).__name__}; give a dict of PETSc "
                "options, such as solver_preset('direct')."
            )
        if bounds is not None and annotate_tape():
            raise ValueError(
                "A solve with bounds cannot be differentiated; pause_annotation() first."
            )
        automatic = parameters is None and prefix is None
        options = flatten_parameters(dict(parameters or {}))
        phi = fd.Function(self._V, name="phi")
        with stop_annotating():
            if automatic or bounds is not None:
                info = self._solve_assembled(phi, bounds, options, prefix)
            else:
                info = self._solve_configured(phi, options, prefix)
        if annotate_tape():
            options = solver_preset("automatic") if automatic else options
            equation = self._bilinear == self._linear
            block = SolveVarFormBlock(
                equation, phi, solver_parameters=options, options_prefix=prefix
            )
            get_working_tape().add_block(block)
            block.add_output(phi.create_block_variable())
        return phi, info

    def _solve_assembled(
        self, phi: fd.Function, bounds: Bounds | None, options: dict[str, Any], prefix: str | None
    ) -> SolveInfo:
        self._update_matrix()
        with self._load().dat.vec_ro as b, phi.dat.vec_wo as x:
            info = self._automatic.solve(b, x)
            if bounds is not None:
                info = (
                    solve_inequality(self._V, self._matrix.petscmat, b, x, bounds, options, prefix)
                    or info
                )
        return info

    def _solve_configured(
        self, phi: fd.Function, options: dict[str, Any], prefix: str | None
    ) -> SolveInfo:
        if self._configured is None or self._configured.key != _key(options, prefix):
            self._configured = ConfiguredSolver(self._bilinear, self._linear, options, prefix)
        if options.get("mat_type") != "matfree":
            self._update_matrix()
        self._load()
        try:
            return self._configured.solve(phi)
        except (fd.ConvergenceError, PETSc.Error):
            self._configured = None
            self._blame()
            raise

    def _update_matrix(self) -> None:
        if not self._matrix_watch.changed():
            return
        self._matrix = fd.assemble(self._bilinear, tensor=self._matrix, mat_type="aij")
        matrix = Assembled(self._matrix.petscmat)
        self._require_finite(matrix.row_sizes)
        if matrix.leaves_a_constant_free(transposed=self._conservative):
            way = "leave" if self._conservative else "enter"
            raise ValueError(
                "The problem has no unique solution: nothing fixes the level of φ, on the mesh or "
                f"on a separate piece of it. Give dirichlet, robin or reaction, or let fluid {way}."
            )
        self._automatic.set_matrix(matrix)
        self._matrix_watch.accept()

    def _load(self) -> fd.Cofunction:
        load = fd.assemble(self._linear)
        self._require_finite(load.dat.data_ro)
        return load

    def _require_finite(self, values: np.ndarray) -> None:
        if anywhere(self._V.comm, ~np.isfinite(values)):
            self._blame()
            raise ValueError(
                "The assembled system is NaN or infinite, although the data are finite. "
                "Look for cells of zero volume, or data without a finite derivative."
            )


def _key(options: dict[str, Any], prefix: str | None) -> tuple[Any, ...]:
    given = PETSc.Options().getAll() if prefix is not None else {}
    return dict(options), prefix, {k: v for k, v in given.items() if k.startswith(prefix)}


class ConfiguredSolver:
    """Firedrake's own solver, for options that the user gave."""

    def __init__(
        self, bilinear: Form, linear: Form, options: dict[str, Any], prefix: str | None
    ) -> None:
        self.key = _key(options, prefix)
        self._u = fd.Function(bilinear.arguments()[0].function_space())
        self._problem = fd.LinearVariationalProblem(bilinear, linear, self._u)
        self._solver = fd.LinearVariationalSolver(
            self._problem, solver_parameters=options, options_prefix=prefix
        )
        self._watch = Watch(self._u.function_space().mesh(), bilinear)

    def solve(self, phi: fd.Function) -> SolveInfo:
        """Solve into `phi`."""
        # Set per solve: with constant_jacobian=True, coarse multigrid levels would inherit the
        # flag, and invalidate_jacobian() does not reach them.
        self._problem._constant_jacobian = not self._watch.changed()
        self._u.zero()
        self._solver.solve()
        if anywhere(self._u.comm, ~np.isfinite(self._u.dat.data_ro)):
            raise fd.ConvergenceError("The solver returned NaN; try other solver_parameters.")
        self._watch.accept()
        phi.assign(self._u)
        ksp = self._solver.snes.ksp
        return SolveInfo(
            f"{ksp.getType()} + {ksp.pc.getType()}", self._solver.snes.getLinearSolveIterations()
        )
