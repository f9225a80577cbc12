"""An external operator may read values that are not among its operands."""

import firedrake as fd
import pytest
from support import line

from firedrake_nitsche_vms import NitscheVMSProblem, solver_preset


@pytest.mark.parametrize("options", [None, solver_preset("direct")], ids=["automatic", "Firedrake"])
def test_matrix_follows_the_hidden_input_of_an_external_operator(options):
    V, hidden = line(), fd.Constant(1.0)
    rate = fd.point_expr(lambda T: hidden * T, function_space=V)(fd.Function(V).assign(2.0))
    tank = NitscheVMSProblem(V, 0, 1, 1, reaction=rate)
    for value in (1, 10):
        hidden.assign(value)
        assert tank.solve(solver_parameters=options).dat.data_ro == pytest.approx(1 / (2 * value))
