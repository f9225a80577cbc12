"""What to do about cells that are too thick for a wall's layer.

Usually the cure is to cut them into layers. That does harm if κ is an eddy diffusivity that was
stored on those same cells. The true one grows as the cube of the distance from the wall, and its
interpolant grows linearly. Layers resolve that line, and so remove the resistance of the viscous
sublayer, which is most of the whole.
"""

import firedrake as fd
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import extract_coefficients

from .._backend.real_space import is_real
from .._boundary.conditions import Piece
from .._common.notices import ResolutionWarning, warn
from .._common.solved import is_steady_solution, was_solved_for
from .._forms.measures import total
from .._forms.wall_flow import wall_measures
from .._forms.weak_form import WeakForm

#: The data lack the sublayer if a Function makes κ at the centre of the first cell this many times
#: its value on the wall. At the far side of the cell, it is then three to five times that value.
MAX_KAPPA_RATIO = 2


def layers_advice(mesh: fd.MeshGeometry, marker: str, u: object) -> str:
    """Return the sentences that say how to get thin cells at `marker`, for the solution `u`."""
    if mesh.ufl_cell().is_simplex and not mesh.extruded:
        advice = (
            f"Solve on layered_mesh(mesh, {marker}, problem.layer_thickness({marker})), with "
            "smooth=True if the wall is round."
        )
    else:
        advice = f"Grade the mesh towards it, down to problem.layer_thickness({marker})."
    if is_steady_solution(u):
        return advice
    return f"{advice} After a sudden start the layer is as thin as √(κ t)."


def missing_sublayer_message(marker: str) -> str:
    """Return the explanation for a wall on which `lacks_sublayer` is true."""
    return (
        f"A Function makes kappa grow several times over across the first cell at marker {marker}. "
        "If it is an eddy diffusivity, these data lack the viscous sublayer, and layers cannot "
        "restore it: they can make the flux many times too large. Give kappa as a formula that "
        "holds down to the wall, or use a wall function as Robin data, as the manual's page on "
        "turbulent flow shows."
    )


def warn_of_missing_sublayer(
    weak_form: WeakForm, pieces: list[Piece], marker: object, u: object = None
) -> None:
    """Warn if the layers that `marker` is about to get cannot help."""
    if lacks_sublayer(weak_form, pieces, u):
        warn(missing_sublayer_message(repr(marker)), ResolutionWarning)


@no_annotations
def lacks_sublayer(weak_form: WeakForm, pieces: list[Piece], u: object = None) -> bool:
    """Return whether stored values make κ grow steeply in the first cell, on most of the wall.

    The unknown `u` does not count as stored, nor does any Function that has been solved for: on
    layers it is solved for again. Nor do the Functions in the velocity: a dispersion that is
    proportional to the speed really does grow linearly.
    """
    mesh, data = weak_form.V.mesh(), weak_form.data
    ignored = {u, *extract_coefficients(data.a)}
    stored = [
        f
        for f in extract_coefficients(data.kappa)
        if isinstance(f, fd.Function) and not (f in ignored or f.ufl_shape or is_real(f))
        if f.function_space().mesh() is mesh and not was_solved_for(f)
    ]
    if not (stored and data.has_flow):
        return False
    cells = fd.FunctionSpace(mesh, "DG", 0)
    kappa = data.normal_diffusivity(weak_form.n)
    at_centre = ufl.replace(kappa, {f: fd.Function(cells).interpolate(f) for f in stored})
    is_steep = ufl.And(kappa > 0, at_centre > MAX_KAPPA_RATIO * kappa)
    # The integral of this sign is positive if κ is steep on more than half of the wall.
    sign = ufl.conditional(is_steep, 1, -1)
    if weak_form.measures.axisymmetric:
        sign = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0, sign, 0)
    form = total(wall_measures(weak_form).boundary(sign, piece.patch) for piece in pieces)
    return not form.empty() and fd.assemble(form) > 0
