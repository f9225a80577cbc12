"""Tell from the assembled matrix why a steady problem has no unique solution."""

from .._common.parallel import anywhere
from .._solvers import Assembled


def require_unique_solution(matrix: Assembled, conservative: bool) -> None:
    """Raise if a node is undetermined, or a constant is in the kernel."""
    if anywhere(matrix.comm, matrix.row_sizes == 0):
        raise ValueError(
            "The problem has no unique solution: on a part of the mesh, nothing determines φ. "
            "There, kappa must be positive, or the flow or the reaction must not vanish."
        )
    if matrix.leaves_a_constant_free() or (
        conservative and matrix.leaves_a_constant_free(transposed=True)
    ):
        way = "leave" if conservative else "enter"
        raise ValueError(
            "The problem has no unique solution: nothing fixes the level of φ, on the mesh or "
            f"on a separate piece of it. Give dirichlet, robin or reaction, or let fluid {way}."
        )
