"""Find out whether the flow runs against a closed wall, as it does at a membrane."""

from functools import cached_property

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, extract_type
from ufl.classes import Grad

from .._backend.assembly import VectorAssembler
from .._boundary.conditions import Piece
from .._common.parallel import longest_extent, summed
from .._forms.wall_flow import ONE_WAY_FRACTION, by_vertex, on_wall
from .._forms.weak_form import WeakForm
from .leaks import LEAK_FRACTION, ROUND_OFF
from .sampling import SampledFlow
from .wall_values import with_shared_kernel

#: A flow whose Péclet number across the whole domain is below this piles up no layer.
LEAST_PECLET = 0.01


class Suction:
    """The flow against `piece`. It compiles a small form only if `a` cannot be sampled."""

    def __init__(self, weak_form: WeakForm, piece: Piece) -> None:
        self._weak_form, self._piece = weak_form, piece
        mask = weak_form.boundaries.markers.mask(piece.patch)
        self._sampled = SampledFlow(weak_form.V, weak_form.data.a, mask)

    def is_present(self) -> bool:
        """Return whether the present velocity has a net flow into the wall, on all ranks."""
        V = self._weak_form.V
        if (samples := self._sampled.samples()) is None:
            _, *sums = self._assembler.assemble().sum(axis=0)
        else:
            a, n = samples
            a_n = (a * n).sum(axis=1)
            sums = [a_n.sum(), abs(a_n).sum(), abs(a).sum(), 0]
        net, crossing, speed, kappa = summed(V.comm, np.array(sums))
        diffusion = LEAST_PECLET * kappa / longest_extent(V.mesh()) if kappa else 0
        return bool(net > max(ONE_WAY_FRACTION * crossing, self._noise * speed, diffusion))

    @cached_property
    def _noise(self) -> float:
        """The fraction of the speed that a·n may have on a wall that no fluid is meant to cross.

        The derivative of a Function, as in a Darcy flow, meets a wall's condition only weakly.
        """
        has_derivative = extract_type(expand_derivatives(self._weak_form.data.a), Grad)
        return LEAK_FRACTION if has_derivative else ROUND_OFF

    @cached_property
    def _assembler(self) -> VectorAssembler:
        weak_form = self._weak_form
        data, n = weak_form.data, weak_form.n
        a_n, speed = ufl.dot(data.a, n), ufl.sqrt(ufl.dot(data.a, data.a))
        integrand = by_vertex(weak_form, [a_n, abs(a_n), speed, data.normal_diffusivity(n)])
        shared, weight = with_shared_kernel(weak_form, self._piece)
        return VectorAssembler(on_wall(weak_form, weight * integrand, shared))
