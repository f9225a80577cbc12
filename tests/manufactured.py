"""The problem of a drawn structure. Its numbers are Constants, so it is compiled once.

They are StableConstants: each call of `evolve` builds its forms anew, in an order that the values
of plain Constants would change.

The data are made for a solution that is a polynomial in space and linear in time. Each nonlinear
term vanishes at that solution. A disturbance of the data gives another one, outside the space.
"""

import firedrake as fd
import numpy as np
from boxes import MIDDLE, box, face
from drawing import Numbers, Units

from firedrake_nitsche_vms import Interface, NitscheVMSProblem, NitscheVMSSystem, layered_mesh
from firedrake_nitsche_vms._common.copies import StableConstant

STEPS = 2


class Field:
    """One unknown and its data. With `factor` times the solution and κ / `factor`, fluxes agree."""

    def __init__(self, case, V, factor):
        self.case, self.V, self.factor = case, V, factor
        self.structure, self.numbers, self.units = case.structure, case.numbers, case.units
        self.u, self.profile, self.disturbance = (fd.Function(V) for _ in range(3))
        points = fd.Function(fd.VectorFunctionSpace(V.mesh(), V.ufl_element()))
        points.interpolate(fd.SpatialCoordinate(V.mesh()))
        self.points = points.dat.data_ro.reshape(-1, self.structure.dimension)  # may be none
        self.x = [x / self.units.length for x in fd.SpatialCoordinate(V.mesh())]
        self.speed = self.units.length / self.units.time
        self.kappa = self.numbers.kappa * self.speed * self.units.length / factor
        self.capacity = 1 if self.structure.time == "steady" else StableConstant(1.7)
        self.exact = case.growth * self.profile
        self.computed = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1))

    def shape(self, x):
        """Return the solution at unit growth. It is positive."""
        along = x[0] if self.structure.data == "uniform" else x[0] + sum(x[1:]) / 4
        power = along**self.structure.degree
        return self.factor * self.units.level * (1 + self.numbers.slope * power)

    def derivative(self, x, axis):
        """Return the solution's derivative, in a form that needs no mesh if `x` holds none."""
        uniform, degree = self.structure.data == "uniform", self.structure.degree
        if uniform and axis:
            return 0
        along = x[0] if uniform else x[0] + sum(x[1:]) / 4
        slope = self.numbers.slope * degree * along ** (degree - 1) / (4 if axis else 1)
        return self.case.growth * self.factor * self.units.level / self.units.length * slope

    def velocity(self, x):
        """Return a sheared flow along the last axis. In conservative form it also speeds up."""
        s = self.structure
        if s.dimension == 1 and (s.axisymmetric or s.coupling == "interface"):
            return [0]
        profile = 1
        if s.data != "uniform":
            profile += sum(x[:-1]) / 2 + (x[-1] / 3 if s.conservative else 0)
        return [0] * (s.dimension - 1) + [self.speed * profile]

    def divergence(self, vector):
        radial = vector[0] / (self.x[0] * self.units.length) if self.structure.axisymmetric else 0
        return sum(vector[i].dx(i) for i in range(len(self.x)) if self._varies(vector[i])) + radial

    @staticmethod
    def _varies(expression):
        return bool(fd.ufl_expr.extract_domains(expression))

    def source(self, a):
        phi, time = self.exact, self.units.time
        advection = fd.dot(a, fd.grad(phi))
        if self.structure.conservative:
            advection += phi * self.divergence(a)
        gradient = fd.as_vector([self.derivative(self.x, i) for i in range(len(self.x))])
        f = advection - self.kappa * self.divergence(gradient)
        return f + self.disturbance * self.units.level / time

    def local_source(self):
        """The part of the source that balances the reaction and the time derivative."""
        stored = 0 if self.structure.time == "steady" else self.capacity * self.profile
        return (self.numbers.reaction * self.exact + stored) / self.units.time

    def conditions(self, ends):
        """Return the keywords for all faces. `ends` are those of the first axis that are there."""
        s, found = self.structure, {}
        for axis in range(s.dimension):
            for end in (0, 1) if axis else ends:
                kind = (s.inlet, s.outlet)[end] if axis == s.dimension - 1 else s.sides
                *role, name = kind.split()
                marker = face(self.V.mesh(), axis, end)
                found.setdefault(name, {})[marker] = self._datum(name, axis, end)
                for keyword in role:
                    found[keyword] = (*found.get(keyword, ()), marker)
        return found

    def _datum(self, name, axis, end):
        x = [end if i == axis else x for i, x in enumerate(self.x)]
        uniform = self.structure.data == "uniform"
        phi = self.case.growth * self.shape(x) if uniform else self.exact
        flux = (2 * end - 1) * self.kappa * self.derivative(x, axis)
        inflow = 0 if end else self.case.surge * self.velocity(x)[axis]
        offset = self.units.level * (self.case.offset if uniform else self.disturbance)
        if name == "dirichlet":
            return phi + offset
        if name == "neumann":
            return flux + inflow * (phi + offset)
        alpha = self.numbers.transfer * self.speed
        return alpha, phi + offset + flux / (alpha + inflow)

    def state(self, ends, partner):
        """Make the problem."""
        s, level, strength = self.structure, self.units.level, self.numbers.nonlinearity
        given = self.computed if s.data == "computed" else fd.as_vector(self.velocity(self.x))
        a, kappa, kinetics = self.case.surge * given, self.kappa, 0
        if s.coupling == "diffusivity":
            kappa *= 1 + strength / level**2 * (self.u - self.exact) ** 2
        if s.coupling == "kinetics":
            kinetics = (self.exact**3 - self.u**3) / level**2
        if s.coupling == "species":
            kinetics = (self.exact * partner.exact - self.u * partner.u) / level
        kinetics *= strength / self.units.time
        local, reaction = self.local_source(), self.numbers.reaction / self.units.time
        if s.coupling in ("kinetics", "species") and s.time != "steady":
            # The time derivative is then integrated at the nodes, and so must be what balances it.
            kinetics, local, reaction = kinetics + local - reaction * self.u, 0, 0
        self.problem = NitscheVMSProblem(
            self.V,
            a,
            kappa,
            self.source(a) + local,
            reaction=reaction,
            kinetics=kinetics,
            conservative=s.conservative,
            axisymmetric=s.axisymmetric,
            model=s.model,
            **self.conditions(ends),
        )

    @property
    def storage(self):
        cubic = (self.u**3 - self.exact**3) / self.units.level**2
        return self.capacity * self.u + self.numbers.nonlinearity * cubic


class Case:
    """The fields of a structure, and the call that solves for them."""

    def __init__(self, structure, comm=fd.COMM_WORLD):
        self.structure = s = structure
        self.numbers = Numbers(*(StableConstant(1) for _ in Numbers._fields))
        self.units = Units(*(StableConstant(1) for _ in Units._fields))
        self.t, self.offset = StableConstant(0), StableConstant(0)
        self.steady = s.time == "steady"
        self.growth = self.numbers.start + self.t / self.units.time
        self.surge = 1 + self.t / self.units.time

        halved = s.coupling == "interface"
        mesh = box(s.cell, halved, comm)
        if s.layered:
            mesh = layered_mesh(mesh, MIDDLE if halved else 2, 0.02)
        parts = [fd.Submesh(mesh, s.dimension, part) for part in (1, 2)] if halved else [mesh]
        self.meshes = {m: m.coordinates.dat.data_ro.copy() for m in (mesh, *parts)}
        spaces = [fd.FunctionSpace(part, "CG", s.degree) for part in parts]
        self.fields = [Field(self, spaces[-1], 1)]
        if halved or s.coupling == "species":
            self.fields.append(Field(self, spaces[0], self.numbers.contrast))

        first, last = self.fields[0], self.fields[-1]
        inner = () if s.axisymmetric else (0,)  # the axis needs no condition
        first.state((1,) if halved else (*inner, 1), last)
        self.solver = first.problem
        if last is not first:
            last.state(inner if halved else (*inner, 1), first)
            self.solver = NitscheVMSSystem(
                {field.u: field.problem for field in self.fields},
                interfaces=[self._interface(last, first)] if halved else [],
            )

    def _interface(self, left, right):
        resistance = self.numbers.resistance / left.speed
        flux = -left.kappa * left.derivative([0.5, *left.x[1:]], 0)
        equilibrium = left.factor * right.u - resistance * flux
        return Interface(MIDDLE, left.u, right.u, resistance=resistance, equilibrium=equilibrium)

    def reset(self, numbers, units, disturbance):
        """Move the mesh and all data to these numbers, and go back to the first state."""
        pairs = zip((*self.numbers, *self.units), (*numbers, *units), strict=True)
        for constant, value in pairs:
            constant.assign(value)
        for mesh, points in self.meshes.items():
            mesh.coordinates.dat.data[:] = units.length * points
        self.t.assign(units.time if self.steady else 0)
        self.offset.assign(disturbance)
        for field in self.fields:
            x = field.points
            field.disturbance.dat.data[:] = disturbance * (1.2 + np.sin(5 * x[:, 0] + 3 * x[:, -1]))
            field.profile.interpolate(field.shape(field.x))
            field.u.dat.data[:] = numbers.start * field.profile.dat.data_ro
            if self.structure.data == "computed":
                field.computed.interpolate(fd.as_vector(field.velocity(field.x)))

    def forget_tapes(self):
        """Drop the values that an earlier tape saved, as pyadjoint does not see `reset` write."""
        for mesh in self.meshes:
            mesh.create_block_variable()
            mesh.coordinates.create_block_variable()
        for field in self.fields:
            for function in (field.u, field.profile, field.disturbance, field.computed):
                function.create_block_variable()

    def run(self, bounds=None, keep_balance=False):
        """Solve or evolve, within a pair of `bounds` for each field. Return steps, if any."""
        first, alone = self.fields[0], len(self.fields) == 1

        def each(values):
            return (
                values[0] if alone else {f.u: v for f, v in zip(self.fields, values, strict=True)}
            )

        options = {"bounds": each(bounds)} if bounds else {}
        if self.steady:
            if self.structure.coupling == "linear":
                first.u.assign(self.solver.solve(keep_balance=keep_balance, **options))
            else:
                self.solver.solve(*[first.u] * alone, keep_balance=keep_balance, **options)
            return None
        options[self.structure.time] = each([getattr(f, self.structure.time) for f in self.fields])
        dt = float(self.numbers.step) * float(self.units.time)
        steps = self.solver.evolve(
            *[first.u] * alone, self.t, dt, end=STEPS * dt, budget=True, **options
        )
        list(steps)
        return steps

    def budgets(self, steps):
        if self.steady:
            return [field.problem.budget(field.u) for field in self.fields]
        return [steps.budget[f.u] for f in self.fields] if self.fields[1:] else [steps.budget]
