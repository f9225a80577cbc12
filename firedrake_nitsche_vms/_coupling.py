"""Adjust the discretisation of each problem when the problem becomes part of a system.

What one unknown loses, another must gain. So a system makes these changes:

- Species that react with each other get a common quadrature rule. They also get a common Damköhler
  number in the stabilisation of their `kinetics`.
- A problem on a *wall*, which is a Submesh of boundary facets, and the problems on its parent mesh,
  the *bulk*, get a common quadrature rule on the facets that they share.
- The problem on each side of an `Interface` gets the terms that couple it to the other side.
- In boundary data, the root of an unknown *number*, in the "R" space, is extended below zero.

The `kinetics` are normally *lumped*: their quadrature points are the nodes of the element. This
module warns if the same reaction seems to be lumped in one equation and not in another, and
if a bulk's Dirichlet data depend on an unknown of its wall, which does not conserve their total.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import replace
from itertools import permutations

import firedrake as fd
from ufl.algorithms import extract_type
from ufl.checks import is_cellwise_constant
from ufl.classes import Coefficient, Expr, Form, Product, SpatialCoordinate, Sum

from ._boundary.interfaces import Interface, require_shared
from ._common.changes import inputs
from ._common.notices import BoundaryWarning, FormulationWarning, warn
from ._discretisation import Discretisation
from ._forms.interface_terms import InterfaceSide, interface_sides
from ._forms.lumping import LUMPING_SCHEME, is_lumped_exactly, is_nonlinear
from ._forms.measures import Measures
from ._forms.walls import is_polygon_of
from ._forms.weak_form import WeakForm
from ._inputs.spaces import degree_of
from ._inputs.walls import is_wall_of

#: The discretisation of each problem in a system, by its unknown Function.
Discretisations = Mapping[fd.Function, Discretisation]


def coupled(
    discretisations: Discretisations, interfaces: Sequence[Interface], numbers: Set[fd.Function]
) -> dict[fd.Function, Discretisation]:
    """Return each problem's discretisation within the system, given the one that it has alone.

    `numbers` are the system's unknowns in the "R" space.
    """
    sides = _interface_sides(discretisations, interfaces)
    measures = _common_measures(discretisations)
    measures |= _wall_measures(measures)
    _warn_if_reaction_quadrature_differs(discretisations, measures)
    _warn_if_dirichlet_data_use_a_wall_unknown(discretisations)
    return {
        u: discretisation.in_system(measures[u], sides[u], _reactants(u, discretisations), numbers)
        for u, discretisation in discretisations.items()
    }


def warn_if_global_quadrature_differs(
    u: fd.Function, rate: Form, discretisations: Discretisations
) -> None:
    """Warn if a GlobalEquation seems to integrate a lumped reaction without lumping.

    `u` is the equation's unknown in the "R" space, and `rate` is the sum of its terms.
    """
    for v, discretisation in discretisations.items():
        degree, axisymmetric = (
            discretisation.measures.nodal_degree,
            discretisation.measures.axisymmetric,
        )
        if degree is None:
            continue
        for integral in rate.integrals_by_type("cell"):
            # An axisymmetric problem lumps with `lumped_radius`, which no user's integral has.
            is_lumped = integral.metadata().get("quadrature_rule") == LUMPING_SCHEME
            if integral.ufl_domain() is not discretisation.V.mesh() or (
                is_lumped and not axisymmetric
            ):
                continue
            if _resembles_kinetics(integral.integrand(), v, discretisations, int(axisymmetric)):
                advice = (
                    "Give the reaction as f, with a quadrature_degree, and use that degree there."
                    if axisymmetric
                    else f'Write dx(scheme="{LUMPING_SCHEME}", degree={degree}) there.'
                )
                warn(
                    f"The GlobalEquation of {u.name()} integrates the species in the kinetics of "
                    f"{v.name()} by another quadrature rule. If both terms are the same reaction, "
                    f"mass is not conserved. {advice}",
                    FormulationWarning,
                )
                return


def warn_if_global_area_differs(
    u: fd.Function, rate: Form, discretisations: Discretisations
) -> None:
    """Warn if a GlobalEquation integrates over the polygon that stands for a curved wall.

    The wall's sources act on the curved area, as `_forms.walls` explains. We cannot correct the
    integral in the same way, since it may be an amount and not a rate. Amounts use the flat area.
    """
    domains = {integral.ufl_domain() for integral in rate.integrals_by_type("cell")}
    for v, discretisation in discretisations.items():
        wall = discretisation.V.mesh()
        others = discretisation.measures.coupled_meshes
        if wall in domains and any(is_wall_of(wall, m) and is_polygon_of(wall, m) for m in others):
            warn(
                f"The GlobalEquation of {u.name()} integrates over the wall of {v.name()}, whose "
                "flat cells have another area than the curved boundary on which its sources act. "
                "If the integral is a rate that the wall loses or gains, mass is not conserved. "
                'Then integrate with Measure("ds", mesh, intersect_measures=(Measure("dx", wall),))'
                f"(marker, degree={discretisation.measures.cell_degree}).",
                FormulationWarning,
            )
            return


def _resembles_kinetics(
    rate: Expr, u: fd.Function, discretisations: Discretisations, extra_degree: int = 0
) -> bool:
    """Return whether `rate` may have a term of the kinetics of `u` whose integral lumping changes.

    A term that is nonlinear in its species is recognised by those species. A linear one is changed
    only through a coefficient that varies within the cells, or through curved cells, so `rate` must
    have that coefficient too. `extra_degree` is 1 if `rate` includes the factor 2πr.
    """
    V, species = discretisations[u].V, set(discretisations)
    if is_lumped_exactly(rate, V, extra_degree):
        return False
    in_rate, in_terms = _varying_in_a_cell(rate), list(map(_varying_in_a_cell, _summands(rate)))
    for term in _summands(discretisations[u].weak_form.data.kinetics):
        varying = _varying_in_a_cell(term)
        reactants = species & varying
        if is_nonlinear(term, reactants):
            if reactants <= in_rate and is_nonlinear(rate, reactants):
                return True
        elif reactants and any(map(varying.issubset, in_terms)) and not is_lumped_exactly(term, V):
            return True
    return False


def _varying_in_a_cell(expression: Expr) -> set[Expr]:
    """Return the Functions and coordinates in `expression` that are not constant in each cell."""
    found = extract_type(expression, (Coefficient, SpatialCoordinate))
    return {item for item in found if not is_cellwise_constant(item)}


def _summands(expression: Expr) -> list[Expr]:
    """Return the terms of a sum, without any factors in front of it that are constant in a cell."""
    if isinstance(expression, Sum):
        return [term for operand in expression.ufl_operands for term in _summands(operand)]
    if isinstance(expression, Product):
        varying = [factor for factor in expression.ufl_operands if _varying_in_a_cell(factor)]
        if len(varying) == 1:
            return _summands(varying[0])
    return [expression]


def _warn_if_reaction_quadrature_differs(
    discretisations: Discretisations, measures: Mapping[fd.Function, Measures]
) -> None:
    """Warn if one problem has a reaction in `kinetics`, and another has it in `f`.

    The same holds if the other has it in `reaction`. Only `kinetics` is lumped, so the two problems
    would use different quadrature rules, and the reaction would not conserve mass.
    """
    data = {u: discretisation.weak_form.data for u, discretisation in discretisations.items()}
    for u, v in permutations(discretisations, 2):
        is_lumped = measures[u].nodal_degree is not None and measures[u].mesh is measures[v].mesh
        if is_lumped and _resembles_kinetics(data[v].f - data[v].reaction * v, u, discretisations):
            warn(
                f"The species in the kinetics of {u.name()} also appear in the f or reaction of "
                f"{v.name()}, which uses another quadrature rule. If both terms are the same "
                "reaction, mass is not conserved, and the error is large if the reaction is fast. "
                "Give the reaction as kinetics in both problems.",
                FormulationWarning,
            )
            return


def _warn_if_dirichlet_data_use_a_wall_unknown(discretisations: Discretisations) -> None:
    """Warn if a bulk's Dirichlet data depend on an unknown of its wall.

    Such data cause a flux into the bulk. No expression gives that flux, so the wall's equation
    cannot lose it.
    """
    for u, s in permutations(discretisations, 2):
        if not is_wall_of(discretisations[s].V.mesh(), discretisations[u].V.mesh()):
            continue
        for condition in discretisations[u].weak_form.boundaries.dirichlet:
            if s in set(inputs(condition.value)) and not _exchanges_only_with_others(
                s, u, discretisations
            ):
                warn(
                    f"{condition.name} of {u.name()} depends on the wall's unknown {s.name()}, but "
                    "the wall does not lose what the bulk gains there. To conserve the total, "
                    "write the exchange as robin={m: (k, value)} with a large k, and give the wall "
                    f"the source k * ({u.name()} - value). Ignore this if they exchange nothing.",
                    BoundaryWarning,
                )


def _exchanges_only_with_others(
    s: fd.Function, u: fd.Function, discretisations: Discretisations
) -> bool:
    """Return whether the wall's unknown `s` is in a balance with another field, and not with `u`.

    An example is the temperature of a wall, which sets the solubility of `u` there.
    """
    if u in set(inputs(*discretisations[s].weak_form.exchange_terms())):
        return False
    return any(
        s in set(inputs(*condition.data))
        for v, discretisation in discretisations.items()
        for condition in discretisation.weak_form.boundaries.conditions
        if v is not u and v is not s and condition.kind != "dirichlet"
    )


def _reactants(u: fd.Function, discretisations: Discretisations) -> dict[fd.Function, WeakForm]:
    """Return the species in the kinetics of `u` with their weak forms, unless it is `u` alone."""
    kinetics_inputs = set(inputs(discretisations[u].weak_form.data.kinetics))
    mesh = discretisations[u].V.mesh()
    species = [
        v for v in discretisations if v in kinetics_inputs and discretisations[v].V.mesh() is mesh
    ]
    return {v: discretisations[v].weak_form for v in species} if set(species) - {u} else {}


def _common_measures(discretisations: Discretisations) -> dict[fd.Function, Measures]:
    """Give all reacting problems on one mesh the most accurate of their quadrature rules."""
    measures = {
        u: discretisation.weak_form.measures for u, discretisation in discretisations.items()
    }
    depends_on = {
        u: set(discretisations) & set(inputs(*discretisation.weak_form.exchange_terms()))
        for u, discretisation in discretisations.items()
    }
    reacting = [
        u
        for u in discretisations
        if depends_on[u] or any(u in others for others in depends_on.values())
    ]
    common = dict(measures)
    for u in reacting:
        others = [v for v in reacting if measures[v].mesh is measures[u].mesh]
        lumped = [v for v in others if measures[v].nodal_degree is not None]
        highest = max(lumped, key=lambda v: degree_of(v.function_space())) if u in lumped else u
        common[u] = replace(
            measures[u],
            cell_degree=max(measures[v].cell_degree for v in others),
            facet_degree=max(measures[v].facet_degree for v in others),
            nodal_degree=measures[highest].nodal_degree,
        )
    return common


def _wall_measures(measures: Mapping[fd.Function, Measures]) -> dict[fd.Function, Measures]:
    """Return new measures for the problems on each wall, and for those on its bulk.

    The cells of the wall are facets of the bulk, and both get the same quadrature rule there. The
    wall's kinetics use that rule too, instead of lumping, since they may balance the bulk's
    boundary data.
    """
    result = {}
    for bulk in dict.fromkeys(own.mesh for own in measures.values()):
        on_walls = {u: own for u, own in measures.items() if is_wall_of(own.mesh, bulk)}
        in_bulk = {u: own for u, own in measures.items() if own.mesh is bulk}
        if not on_walls:
            continue
        if len({own.axisymmetric for own in (on_walls | in_bulk).values()}) > 1:
            raise ValueError(
                "Only one of a wall and its bulk is axisymmetric. Pass axisymmetric=True to both "
                "problems or to neither."
            )
        degrees = [own.cell_degree for own in on_walls.values()]
        degree = max(degrees + [own.facet_degree for own in in_bulk.values()])
        for u, own in on_walls.items():
            result[u] = replace(own, cell_degree=degree, nodal_degree=None, coupled_meshes=(bulk,))
        result |= {u: replace(own, facet_degree=degree) for u, own in in_bulk.items()}
    return result


def _interface_sides(
    discretisations: Discretisations, interfaces: Sequence[Interface]
) -> dict[fd.Function, list[InterfaceSide]]:
    """Check the user's `interfaces`, and return the sides of them that each unknown is on."""
    if not isinstance(interfaces, Sequence) or not all(
        isinstance(i, Interface) for i in interfaces
    ):
        raise TypeError("interfaces must be a list of Interface objects.")
    sides_by_unknown: dict[fd.Function, list[InterfaceSide]] = {u: [] for u in discretisations}
    for interface in interfaces:
        marker, sides = interface.marker, (interface.left, interface.right)
        for u in sides:
            if u not in discretisations:
                raise ValueError(
                    f"{u.name()} in the interface {marker} is not a Function of the system."
                )
            if any(side.interface.marker == marker for side in sides_by_unknown[u]):
                raise ValueError(f"{u.name()} has two interfaces with the marker {marker}.")
        left, right = (discretisations[u].weak_form for u in sides)
        if left.measures.axisymmetric != right.measures.axisymmetric:
            raise ValueError(f"Only one side of the interface {marker} is axisymmetric.")
        require_shared(interface, [left.boundaries.markers, right.boundaries.markers])
        degree = max(left.measures.facet_degree, right.measures.facet_degree)
        for side in interface_sides(interface, left.data, right.data, degree):
            sides_by_unknown[side.unknown].append(side)
    return sides_by_unknown
