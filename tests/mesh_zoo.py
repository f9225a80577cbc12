"""The meshes that users bring. Those of one cell type share their compiled kernels."""

import firedrake as fd
import meshes
import numpy as np


def moved(mesh, mapping):
    mesh.coordinates.dat.data[:] = mapping(mesh.coordinates.dat.data_ro)
    return mesh


def stretched(mesh, *factors):
    return moved(mesh, lambda x: x * factors)


def warped(mesh):
    """Make quadrilaterals and hexahedra non-affine."""
    return moved(mesh, lambda x: x + 0.15 * np.roll(x, 1, axis=1) * x)


def curved():
    mesh = fd.UnitSquareMesh(3, 3)
    x, y = fd.SpatialCoordinate(mesh)
    annulus = (1 + x) * fd.as_vector([fd.cos(y), fd.sin(y)])
    return fd.Mesh(fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(annulus))


def relabeled():
    mesh = fd.UnitSquareMesh(4, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    marked = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    return fd.RelabeledMesh(mesh, [marked.interpolate(fd.conditional(x < 0.01, 1, 0))], [7])


def quadrilaterals():
    return fd.UnitSquareMesh(3, 3, quadrilateral=True)


def hexahedra():
    return fd.UnitCubeMesh(2, 1, 2, hexahedral=True)


#: By cell type, then by name.
ZOO = {
    "interval": {"graded": lambda: moved(fd.UnitIntervalMesh(6), lambda x: x**3)},
    "triangle": {
        "gmsh": lambda: meshes.square_with_hole(0.3),
        "relabeled": relabeled,
        "graded": lambda: moved(fd.UnitSquareMesh(4, 4), lambda x: x**4),
        "aspect 4": lambda: stretched(fd.UnitSquareMesh(3, 3), 1, 0.26),
        "aspect 1000": lambda: stretched(fd.UnitSquareMesh(3, 3), 1, 1e-3),
        "obtuse": lambda: stretched(fd.UnitSquareMesh(2, 2, diagonal="crossed"), 1e-3, 1),
    },
    "periodic": {"channel": lambda: fd.PeriodicUnitSquareMesh(4, 3, direction="y")},
    "curved": {"annulus": curved},
    "quadrilateral": {
        "warped": lambda: warped(quadrilaterals()),
        "aspect 1000": lambda: stretched(quadrilaterals(), 1e-3, 1),
    },
    "tetrahedron": {
        "cube": lambda: fd.UnitCubeMesh(1, 2, 1),
        "aspect 3": lambda: stretched(fd.UnitCubeMesh(1, 1, 3), 1, 1, 0.9),
        "plates": lambda: stretched(fd.UnitCubeMesh(1, 1, 3), 1, 1, 3e-3),
        "needles": lambda: stretched(fd.UnitCubeMesh(1, 1, 3), 1, 1e-3, 3e-3),
    },
    "hexahedron": {
        "warped": lambda: warped(hexahedra()),
        "aspect 1000": lambda: stretched(hexahedra(), 1, 1, 1e-3),
    },
    "extruded": {
        "prisms": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(1, 1), 2),
        "aspect 1000": lambda: fd.ExtrudedMesh(fd.UnitSquareMesh(1, 1), 2, 1e-3),
    },
}


def whole_boundary(mesh):
    return ("on_boundary", "top", "bottom") if mesh.extruded else "on_boundary"
