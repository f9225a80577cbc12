"""The linear solver for the Lagrange multipliers of the hybridised projection.

Small systems, and all in one or two dimensions, are factorised. Large ones in three dimensions are
solved by conjugate gradients with a two-level preconditioner, whose coarse space is that of the
continuous linear functions (Gopalakrishnan and Tan, 2009).

In a stack of thin cells, the multipliers on the broad facets are coupled far more strongly than the
others. The smoother therefore solves for each stack at once, like a line smoother. Without that,
the iterations would grow quickly as the layers get thinner.
"""

from typing import Any

import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from petsctools import OptionsManager

from .hdiv import HdivSpace
from .regions import components

#: In three dimensions, a system with up to this many multipliers is factorised.
MAX_DIRECT_SIZE = 500_000
#: A cell is thin across a facet whose `flatness` is above this. A regular tetrahedron has 0.6.
FLATNESS_THRESHOLD = 1.2

CHOLESKY_OPTIONS: dict[str, Any] = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_solver_type": "mumps",
}
#: In three dimensions each facet has three consecutive multipliers. MUMPS orders them as one.
BLOCK_CHOLESKY_OPTIONS = CHOLESKY_OPTIONS | {"mat_mumps_icntl_15": -3}
#: For a PETSc without MUMPS. The other packages that Firedrake accepts all have a parallel LU.
LU_OPTIONS = {"ksp_type": "preonly", "pc_type": "lu"}
TWO_LEVEL_OPTIONS = {
    "ksp_type": "cg",
    "ksp_rtol": 1e-7,
    "ksp_atol": 0.0,
    "ksp_max_it": 500,
    "pc_type": "mg",
    "mg_levels": {
        "ksp_type": "chebyshev",
        "ksp_max_it": 2,
        "pc_type": "bjacobi",
        "sub_pc_type": "cholesky",
        "sub_pc_factor_mat_ordering_type": "nd",
        "sub_pc_factor_zeropivot": 0.0,  # the pivots of a stack span many orders of magnitude
    },
}


def multiplier_solver(matrix: PETSc.Mat, space: HdivSpace, sides: np.ndarray) -> PETSc.KSP:
    """Return a solver. `sides` has the number of moving cells that each multiplier acts on."""
    _fill_empty_rows(matrix)
    solver = PETSc.KSP().create(comm=space.comm)
    solver.setOperators(matrix)
    is_3d = space.mesh.topological_dimension == 3
    is_iterative = is_3d and matrix.getSize()[0] > MAX_DIRECT_SIZE
    if is_iterative:
        parameters = TWO_LEVEL_OPTIONS | {"mg_coarse": _direct_options(in_blocks=False)}
    else:
        parameters = _direct_options(in_blocks=is_3d)
    options = OptionsManager(parameters, "solenoidal_")
    if is_iterative:
        # The levels copy the solver's prefix when they are created, and need it for their options.
        solver.setOptionsPrefix(options.options_prefix)
        _add_coarse_level(solver.pc, _prolongation(space, sides))
        solver.pc.getMGSmoother(1).setOperators(matrix, _within_stacks(matrix, space))
    options.set_from_options(solver)
    with options.inserted_options():
        solver.setUp()
        solver.pc.setUpOnBlocks()
    return solver


def _direct_options(in_blocks: bool) -> dict[str, Any]:
    """Return the options for a factorisation by the package that Firedrake has chosen."""
    if DEFAULT_DIRECT_SOLVER != "mumps":
        return LU_OPTIONS | {"pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER}
    return BLOCK_CHOLESKY_OPTIONS if in_blocks else CHOLESKY_OPTIONS


def _add_coarse_level(preconditioner: PETSc.PC, prolongation: PETSc.Mat) -> None:
    coarse = preconditioner.getOperators()[0].ptap(prolongation)
    _fill_empty_rows(coarse)
    preconditioner.setType("mg")
    preconditioner.setMGLevels(2)
    preconditioner.setMGInterpolation(1, prolongation)
    preconditioner.getMGCoarseSolve().setOperators(coarse)


def _prolongation(space: HdivSpace, sides: np.ndarray) -> PETSc.Mat:
    """Return the matrix that takes a continuous linear function to the multipliers in use."""
    matrix = space.jump.transposeMatMult(space.linear_traces)
    ones, counts = space.jump.createVecLeft(), matrix.createVecLeft()
    ones.array[:] = space.signs.ravel()
    space.jump.multTranspose(ones, counts)
    counts.array[:] = (sides > 0) / np.maximum(counts.array, 1)
    matrix.diagonalScale(L=counts)
    return matrix


def _within_stacks(matrix: PETSc.Mat, space: HdivSpace) -> PETSc.Mat:
    """Return the block-diagonal part of `matrix`, with a block for each stack of thin cells."""
    first, end = matrix.getOwnershipRange()
    per_facet = space.facet_dofs.shape[1]
    count = (end - first) // per_facet  # this rank's facets, which are numbered from zero here
    facets = (space.numbers[:, space.net_flow_dofs] - first) // per_facet
    is_linked = (space.flatness > FLATNESS_THRESHOLD) & (facets >= 0) & (facets < count)
    cells = np.nonzero(is_linked)[0]
    each_alone = np.repeat(np.arange(count)[:, None], 2, axis=1)
    links = np.column_stack([facets[is_linked], count + cells])
    stacks = np.repeat(components(np.concatenate([each_alone, links]))[:count], per_facet)

    starts, columns, values = matrix.getDiagonalBlock().getValuesCSR()
    kept = np.repeat(stacks, np.diff(starts)) == stacks[columns]
    starts = np.append(0, np.cumsum(kept, dtype=PETSc.IntType))[starts].astype(PETSc.IntType)
    csr = (starts, first + columns[kept], values[kept])
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=space.comm)


def _fill_empty_rows(matrix: PETSc.Mat) -> None:
    """Put a one on the diagonal for the unknowns that are not in use."""
    diagonal = matrix.getDiagonal()
    diagonal.array[diagonal.array == 0] = 1
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    matrix.setDiagonal(diagonal)
