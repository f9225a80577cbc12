"""Warnings about a flow that depends on the unknowns of the same solve."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad

from firedrake_nitsche_vms import (
    NitscheVMSProblem,
    NitscheVMSSystem,
    SolenoidalProjector,
    VelocityWarning,
    solenoidal,
)

SIDES = (3, 4)


@cache
def aquifer():
    return fd.RectangleMesh(32, 16, 2, 1)


def seawater_intrusion(degree):
    """Return Henry's problem for a head of this degree, and the salt's concentration."""
    y, K, density = fd.SpatialCoordinate(aquifer())[1], 864, 0.0245
    H, V = (fd.FunctionSpace(aquifer(), "CG", each) for each in (degree, 1))
    h, c = fd.Function(H), fd.Function(V).assign(1)
    buoyancy = K * density * c
    water = NitscheVMSProblem(
        H,
        0,
        K,
        buoyancy.dx(1),
        dirichlet={2: density * (1 - y)},
        neumann={1: 5.7, 3: buoyancy, 4: -buoyancy},
    )
    q = -K * grad(h) - fd.as_vector([0, buoyancy])
    salt = NitscheVMSProblem(V, q, 0.2, robin={1: (0, 0), 2: (0, 1)}, walls=SIDES)
    water.solve(h)
    return NitscheVMSSystem({h: water, c: salt}), c


@pytest.mark.filterwarnings("ignore::firedrake_nitsche_vms.BoundaryWarning")  # at the walls
def test_buoyant_darcy_flow_with_a_linear_head_warns():
    system, _ = seawater_intrusion(1)
    with pytest.warns(VelocityWarning, match="not divergence-free.*Raise the degree"):
        system.solve()


def test_quadratic_head_cures_it():
    """The amount of salt is the limit to which quadratic elements converge."""
    system, c = seawater_intrusion(2)
    system.solve()
    assert fd.assemble(c * dx) == pytest.approx(0.3325, rel=0.01)


def test_drift_whose_real_divergence_changes_sign_from_place_to_place_does_not_warn():
    V, (x, y) = fd.FunctionSpace(aquifer(), "CG", 1), fd.SpatialCoordinate(aquifer())
    potential, c = fd.Function(V), fd.Function(V)
    charges = 100 * fd.cos(4 * np.pi * x) * fd.cos(4 * np.pi * y)
    field = NitscheVMSProblem(V, 0, 1, charges, reaction=1)
    ions = NitscheVMSProblem(
        V, -grad(potential), 0.1, 1, reaction=1, walls="on_boundary", conservative=True
    )
    NitscheVMSSystem({potential: field, c: ions}).solve()
    assert np.ptp(c.dat.data_ro) > 1  # the drift does gather the ions


class Channel:
    """A head between `level` and 0 drives a uniform flow, which carries a tracer."""

    def __init__(self, V):
        self.V, self.h, self.c = V, fd.Function(V, name="head"), fd.Function(V)
        self.t, self.rise = fd.Constant(0), fd.Constant(1)
        self.water = NitscheVMSProblem(V, 0, 1, dirichlet={1: 1 + self.rise * self.t, 2: 0})
        self.flow = -grad(self.water.solve(self.h))

    def system(self, a):
        tracer = NitscheVMSProblem(self.V, a, 1, robin={1: (0, 1)}, walls=SIDES)
        return NitscheVMSSystem({self.h: self.water, self.c: tracer})

    def steps(self, system, end):
        return system.evolve(self.t, 0.5, end=end, capacity={self.h: 0})


def test_projected_flow_warns_if_its_unknown_has_changed(V):
    channel = Channel(V)
    system = channel.system(solenoidal(channel.flow, walls=SIDES))
    system.solve()  # the head stays as it is, so the flow is right
    with pytest.warns(VelocityWarning, match="does not follow head.*by 33%"):  # from 1 to 1.5
        list(channel.steps(channel.system(solenoidal(channel.flow, walls=SIDES)), end=0.5))
    with pytest.warns(VelocityWarning, match="does not follow head"):
        system.solve()


def test_flow_that_is_projected_again_does_not_warn_until_that_stops(V):
    channel = Channel(V)
    a = solenoidal(channel.flow, walls=SIDES)
    for _ in channel.steps(channel.system(a), end=1):
        a.assign(solenoidal(channel.flow, walls=SIDES))
    projector = SolenoidalProjector(channel.flow, walls=SIDES)
    system = channel.system(projector.project())
    for _ in channel.steps(system, end=2):
        projector.project()
    for end in (2.5, 3):
        list(channel.steps(system, end))
        projector.project()
    with pytest.warns(VelocityWarning, match="does not follow head"):
        list(channel.steps(system, end=4))
