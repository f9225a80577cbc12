"""Measure how well the cells resolve a profile in which diffusion runs against the flow.

The layer at a membrane is such a profile. Its value depends on cells well away from the wall, so
the wall's own cells cannot tell whether it is resolved.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from .._backend.assembly import VectorAssembler
from .._common.parallel import summed
from .._forms import terms
from .._forms.wall_flow import wall_measures
from .._forms.weak_form import WeakForm
from .._inputs.spaces import degree_of


class Profile:
    """The profile of the solution `u`. It compiles one kernel, when it is first asked."""

    def __init__(self, weak_form: WeakForm, u: fd.Function) -> None:
        self._weak_form, self._u = weak_form, u

    @np.errstate(all="ignore")  # where u is constant
    def coarseness(self) -> float:
        """Return the mean square of Pe / P², between 0 and 1. All ranks must call this.

        Pe is a cell's Péclet number in the direction of the gradient, and P the degree. The weight
        of the mean is κ |∇u|², which picks out the layers.
        """
        volume, advection, dissipation, variation = self._assembler.assemble().T
        peclet = advection / dissipation * variation / volume
        squares = np.fmin((peclet / degree_of(self._weak_form.V) ** 2) ** 2, 1)
        weighted, total = summed(self._u.comm, np.array([dissipation @ squares, dissipation.sum()]))
        return float(weighted / total)

    @cached_property
    def _assembler(self) -> VectorAssembler:
        weak_form, u = self._weak_form, self._u
        mesh, data = weak_form.V.mesh(), weak_form.data
        along_edges = ufl.dot(ufl.grad(u), ufl.Jacobian(mesh))
        variation = ufl.sqrt(ufl.dot(along_edges, along_edges))  # of u across the cell
        integrands = [1, ufl.dot(data.a, ufl.grad(u)), terms.diffusion(u, u, data), variation]
        w = fd.TestFunction(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(integrands)))
        return VectorAssembler(
            wall_measures(weak_form).cells(ufl.dot(ufl.as_vector(integrands), w))
        )
