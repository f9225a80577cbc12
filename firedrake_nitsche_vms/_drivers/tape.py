"""Record a steady solve for firedrake.adjoint."""

from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.blocks import SolveVarFormBlock
from pyadjoint import get_working_tape
from ufl.equation import Equation


def record(
    equation: Equation, phi: fd.Function, options: dict[str, Any], prefix: str | None
) -> None:
    """Put the solve that gave `phi` on the tape. Replays and adjoints use these options."""
    block = _SolveBlock(equation, phi, solver_parameters=options, options_prefix=prefix)
    get_working_tape().add_block(block)
    block.add_output(phi.create_block_variable())


class _SolveBlock(SolveVarFormBlock):
    """A solve on the tape, which refuses a shape derivative that would be wrong."""

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, variable: Any, *rest: Any
    ) -> Any:
        _refuse_shape_derivative(variable.output)
        return super().evaluate_adj_component(inputs, adj_inputs, variable, *rest)

    def evaluate_tlm_component(self, *arguments: Any) -> Any:
        for variable in self.get_dependencies():
            if variable.tlm_value is not None:
                _refuse_shape_derivative(variable.output)
        return super().evaluate_tlm_component(*arguments)


def _refuse_shape_derivative(control: Any) -> None:
    if isinstance(control, fd.MeshGeometry) and not control.is_piecewise_linear_simplex_domain():
        raise NotImplementedError(
            "A shape derivative needs straight intervals, triangles or tetrahedra. On other cells "
            "UFL cannot differentiate the lengths in the stabilisation."
        )
