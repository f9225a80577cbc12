"""Integration over cells and parts of the boundary, with a fixed quadrature degree.

UFL's estimate of the degree is far too high for integrands with τ or γ, which contain roots and
quotients. So every integral goes through `Measures`, which sets the degree. It also handles
extruded meshes, signed sums of markers, integrals that join a wall to its bulk, and the factor 2πr
of axisymmetric problems.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import (
    estimate_total_polynomial_degree,
    expand_derivatives,
    extract_arguments,
    extract_type,
)
from ufl.classes import Expr, ExternalOperator, Form, MultiIndex, Zero
from ufl.core.base_form_operator import BaseFormOperator
from ufl.corealg.map_dag import map_expr_dag
from ufl.domain import extract_domains

from .._backend.expressions import with_operands
from .._boundary.markers import ENDS, Patch, Region
from .._inputs.coefficients import Coefficients, other_meshes
from .._inputs.overflow import without_overflow_guards
from .._inputs.spaces import degree_of
from .._inputs.walls import is_wall_of
from .lumping import (
    LUMPING_SCHEME,
    exact_volume_factor,
    lumped_radius,
    with_conditionals_inside_cells,
)


@dataclass(frozen=True)
class Measures:
    """The integrals on one mesh. An integrand that is UFL's Zero gives the empty form."""

    mesh: fd.MeshGeometry
    cell_degree: int
    facet_degree: int
    axisymmetric: bool = False  # integrals are then over the whole body of revolution
    #: The degree of the lumped quadrature rule for the kinetics (see `lumping`), if they have one.
    nodal_degree: int | tuple[int, ...] | None = None
    #: The other meshes on which integrands may depend: the walls of a bulk, or the bulk of a wall.
    #: A *wall* is a Submesh of boundary facets, and the *bulk* is its parent mesh.
    coupled_meshes: tuple[fd.MeshGeometry, ...] = ()
    #: Whether the lumped rule integrates a stored amount, whose true total must be conserved. It
    #: then respects jumps between cells, and corrects its weights on cells that are not affine.
    lumps_storage: bool = False

    def div(self, vector: Expr) -> Expr:
        """Return the divergence, in cylindrical coordinates if the problem is axisymmetric."""
        if not self.axisymmetric:
            return ufl.div(vector)
        planar = ufl.div(vector) if extract_domains(vector) else 0
        return planar + vector[0] / ufl.SpatialCoordinate(self.mesh)[0]

    def raised_by(self, extra: int) -> "Measures":
        """Return these measures with quadrature degrees raised by `extra`, if that is positive."""
        extra = max(extra, 0)
        return replace(
            self, cell_degree=self.cell_degree + extra, facet_degree=self.facet_degree + extra
        )

    def cells(self, integrand: Expr) -> Form:
        """Integrate over the domain."""
        bulk = [ufl.Measure("ds", other) for other in self._coupled_meshes_in(integrand)]
        dx = ufl.Measure("dx", self.mesh, intersect_measures=tuple(bulk) or None)
        return self._integral(integrand, [dx(degree=self.cell_degree)])

    def boundary(self, integrand: Expr, facets: Region | Patch) -> Form:
        """Integrate over a region (a union of markers) or a patch (a signed sum of markers).

        Each marker of a patch counts with its weight.
        """
        if self.axisymmetric and not isinstance(integrand, Zero):
            integrand = self._off_the_axis(ufl.as_ufl(integrand))
        weights = Counter(facets)
        return total(
            self._facets(weight * integrand, self._ds([m for m in weights if weights[m] == weight]))
            for weight in sorted(set(weights.values()))
        )

    def nodes(self, integrand: Expr) -> Form:
        """Integrate over the domain with the nodes as quadrature points, as in mass lumping.

        A wall that is coupled to its bulk is not lumped, and uses the quadrature rule of `cells`.
        """
        if self.nodal_degree is None or isinstance(integrand, Zero):
            return self.cells(integrand)
        weight = 2 * np.pi * lumped_radius(self.mesh) if self.axisymmetric else 1
        if self.lumps_storage:
            integrand = with_conditionals_inside_cells(integrand, self.mesh)
            if (
                np.max(self.nodal_degree) == 1
                and not self.mesh.is_piecewise_linear_simplex_domain()
            ):
                radius = ufl.SpatialCoordinate(self.mesh)[0]
                density = 2 * np.pi * radius if self.axisymmetric else 1
                weight = exact_volume_factor(self.mesh, density)
        return (
            weight
            * integrand
            * ufl.dx(domain=self.mesh, scheme=LUMPING_SCHEME, degree=self.nodal_degree)
        )

    def interface(self, integrand: Expr, marker: int, other: fd.MeshGeometry) -> Form:
        """Integrate over the facets `marker` between this Submesh and the Submesh `other`.

        The integrand may contain Functions on both.
        """
        both = ufl.Measure("ds", self.mesh, intersect_measures=(ufl.Measure("ds", other),))
        return self._integral(integrand, [both(marker, degree=self.facet_degree)])

    def interior_facets(self, integrand: Expr, ids: tuple[int, ...] = ()) -> Form:
        """Integrate over the facets between cells, or over those that have one of the `ids`."""
        if ids:
            return self._facets(integrand, [(fd.dS_v if self.mesh.extruded else fd.dS)(ids)])
        return self._facets(integrand, [fd.dS_h, fd.dS_v] if self.mesh.extruded else [fd.dS])

    def _off_the_axis(self, integrand: Expr) -> Expr:
        """Return `integrand`, set to zero on the axis.

        The axis has no area, but the factor r does not remove a NaN. Data may be 0 / 0 there, as
        the velocity ψ_r / r of a stream function ψ is.
        """
        off_axis = ufl.SpatialCoordinate(self.mesh)[0] > 0
        if extract_arguments(integrand):
            return only_where(off_axis, integrand)
        return ufl.conditional(off_axis, integrand, 0)

    def _ds(self, markers: list[int | str]) -> list[ufl.Measure]:
        """Return the measures that together cover `markers`."""
        sides = fd.ds_v if self.mesh.extruded else fd.ds
        named = {"on_boundary": sides} | dict(zip(ENDS, (fd.ds_b, fd.ds_t), strict=True))
        ids = tuple(marker for marker in markers if isinstance(marker, int))
        return [ds for name, ds in named.items() if name in markers] + ([sides(ids)] if ids else [])

    def _facets(self, integrand: Expr, measures: list[ufl.Measure]) -> Form:
        if coupled_meshes := self._coupled_meshes_in(integrand):
            if is_wall_of(self.mesh, coupled_meshes[0]):
                raise ValueError(
                    "The problem on the wall needs its coefficients at the wall's own boundary, "
                    "where Firedrake cannot evaluate a field of the bulk. Leave out its dirichlet "
                    "data, or give it a kappa and a reaction that do not depend on the bulk."
                )
            walls = tuple(ufl.Measure("dx", wall) for wall in coupled_meshes)
            both = ufl.Measure("ds", self.mesh, intersect_measures=walls)
            measures = [both(ds.subdomain_id()) for ds in measures]
        degree = self.facet_degree
        return self._integral(integrand, [ds(domain=self.mesh, degree=degree) for ds in measures])

    def _coupled_meshes_in(self, integrand: Expr) -> list[fd.MeshGeometry]:
        others = other_meshes(self.mesh, ufl.as_ufl(integrand)) if self.coupled_meshes else ()
        return [other for other in self.coupled_meshes if other in others]

    def _integral(self, integrand: Expr, measures: list[ufl.Measure]) -> Form:
        if self.axisymmetric:
            integrand *= 2 * np.pi * ufl.SpatialCoordinate(self.mesh)[0]
        if isinstance(integrand, Zero):
            return Form([])
        return Form([_single_integral(integrand, measure) for measure in measures])


def _single_integral(integrand: Expr, measure: ufl.Measure) -> ufl.Integral:
    """Return one integral over all ids of `measure`. UFL would process one for each id."""
    (integral,) = (integrand * measure("everywhere")).integrals()
    return integral.reconstruct(subdomain_id=measure.subdomain_id())


def total(forms: Iterable[Form]) -> Form:
    """Add forms, any of which may be empty."""
    return Form([integral for form in forms for integral in form.integrals()])


def without_tsfc_optimisation(form: Form) -> Form:
    """Return `form`, marked so that TSFC does not expand and refactorise its integrands.

    With second derivatives on simplices, that optimisation more than doubles the code and makes it
    no faster.
    """
    mode = {"mode": "vanilla"}
    return Form([part.reconstruct(metadata=part.metadata() | mode) for part in form.integrals()])


def only_where(condition: Expr | None, integrand: Expr) -> Expr:
    """Return `integrand` where `condition` is true, and 0 elsewhere, even if data are NaN there.

    A factor 0 would not remove a NaN, and UFL's `lhs` refuses a conditional around a test or trial
    function. So the conditional is put around each factor that contains neither. A `condition` of
    None is true everywhere.
    """
    if condition is None:
        return integrand
    with_arguments: set[Expr] = set()

    def guarded(factor: Expr) -> Expr:
        if (
            factor in with_arguments
            or isinstance(factor, MultiIndex)
            or not extract_domains(factor)
        ):
            return factor
        zero = Zero(factor.ufl_shape, factor.ufl_free_indices, factor.ufl_index_dimensions)
        return ufl.conditional(condition, factor, zero)

    def visit(node: Expr, *operands: Expr) -> Expr:
        if isinstance(node, BaseFormOperator):
            return node
        if any(operand in with_arguments for operand in operands):
            node = with_operands(node, [guarded(operand) for operand in operands])
            with_arguments.add(node)
        elif isinstance(node, ufl.Argument):
            with_arguments.add(node)
        return node

    return ufl.conditional(condition, 1, 0) * map_expr_dag(visit, integrand, compress=False)


def checked_degree(degree: int) -> int:
    """Return the user's `quadrature_degree`, or raise."""
    if isinstance(degree, bool) or not isinstance(degree, Integral):
        raise TypeError(f"quadrature_degree is {degree!r}; give a positive integer, or None.")
    if degree < 1:
        raise ValueError(f"quadrature_degree is {degree}; give a positive integer, or None.")
    return int(degree)


def measures_for(
    V: fd.FunctionSpace, data: Coefficients, degree: int | None, axisymmetric: bool
) -> Measures:
    """Return measures with the user's quadrature `degree`, or with a default if that is None.

    For elements of degree P, the default in cells is 2P, and up to 2 more if the Galerkin terms
    need that to be exact. Facets are few, so they always get 2P + 2. Curved cells whose coordinates
    have the degree Q add 2Q − 2 to both.
    """
    mesh, P = V.mesh(), degree_of(V)
    if degree is not None:
        return Measures(mesh, checked_degree(degree), degree, axisymmetric)
    degree_drop = 1 if mesh.ufl_cell().is_simplex else 0  # by how much a gradient lowers the degree
    excess = max(
        polynomial_degree(data.a) - degree_drop,
        polynomial_degree(data.kappa) - 2 * degree_drop,
        polynomial_degree(data.reaction),
        polynomial_degree(data.f) - P,
    )
    base = 2 * P + 2 * (degree_of(mesh.coordinates.function_space()) - 1)
    if axisymmetric:
        base += 1  # for the factor r
    return Measures(mesh, base + min(excess, 2), base + 2, axisymmetric)


def polynomial_degree(expression: Expr) -> int:
    """Return UFL's estimate of the degree of `expression`."""
    lowered = expand_derivatives(without_overflow_guards(expression))
    # UFL has no rule for an external operator, whose result is a Function in its space.
    if operators := extract_type(lowered, ExternalOperator):
        results = {each: ufl.Coefficient(each.ufl_function_space()) for each in operators}
        lowered = ufl.replace(lowered, results)
    return int(np.max(estimate_total_polynomial_degree(lowered)))
