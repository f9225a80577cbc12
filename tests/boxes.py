"""Unit boxes of every cell type, unstructured wherever Firedrake can read such a mesh.

The faces at the two ends of axis i have the markers 2i + 1 and 2i + 2.
"""

import tempfile

import firedrake as fd
import gmsh
import numpy as np

#: The facets at x = 1/2 of a box that is halved. The cells on their sides are 1 and 2.
MIDDLE = 10


def box(cell, halved, comm):
    if cell == "prism":
        return fd.ExtrudedMesh(box("triangle", halved, comm), 2)
    if cell == "hexahedron":
        mesh = fd.UnitCubeMesh(3, 2, 2, hexahedral=True, comm=comm)
        x = mesh.coordinates.dat.data
        x += 0.4 * x * (1 - x) * np.roll(x, 1, axis=1)
        return mesh
    if cell == "interval":
        return _interval(halved, comm)
    with tempfile.TemporaryDirectory() as folder:
        path = comm.bcast(f"{folder}/box.msh")
        if comm.rank == 0:
            _write(path, cell, halved)
        comm.barrier()
        return fd.Mesh(path, comm=comm)


def face(mesh, axis, end):
    return ("bottom", "top")[end] if mesh.extruded and axis == 2 else 2 * axis + end + 1


def _interval(halved, comm):
    mesh = fd.UnitIntervalMesh(12, comm=comm)
    if halved:
        (x,) = fd.SpatialCoordinate(mesh)
        where = [("DG", 0, x < 0.5), ("DG", 0, x > 0.5), ("CG", 1, abs(x - 0.5) < 0.01)]
        marks = [
            fd.Function(fd.FunctionSpace(mesh, *element)).interpolate(fd.conditional(inside, 1, 0))
            for *element, inside in where
        ]
        mesh = fd.RelabeledMesh(mesh, marks, [1, 2, MIDDLE])
    x = mesh.coordinates.dat.data
    x += 0.05 * np.sin(2 * np.pi * x)
    return mesh


def _write(path, cell, halved):
    d = 3 if cell == "tetrahedron" else 2
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5 if d == 3 else 0.23)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        if cell == "quadrilateral":
            gmsh.option.setNumber("Mesh.MeshSizeMax", 0.45)
            gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 1)
        occ = gmsh.model.occ
        add, rest = (occ.addBox, (1, 1)) if d == 3 else (occ.addRectangle, (1,))
        halves = [(d, add(x, 0, 0, 0.5, *rest)) for x in (0, 0.5)]
        occ.fragment(halves[:1], halves[1:])
        occ.synchronize()
        planes = {2 * axis + end + 1: (axis, end) for axis in range(d) for end in (0, 1)}
        for marker, (axis, place) in (planes | ({MIDDLE: (0, 0.5)} if halved else {})).items():
            facets = [
                tag
                for _, tag in gmsh.model.getEntities(d - 1)
                if abs(occ.getCenterOfMass(d - 1, tag)[axis] - place) < 0.01
            ]
            gmsh.model.addPhysicalGroup(d - 1, facets, marker)
        for marker, (_, tag) in enumerate(halves, 1):
            gmsh.model.addPhysicalGroup(d, [tag], marker)
        gmsh.model.mesh.generate(d)
        gmsh.write(path)
    finally:
        gmsh.finalize()
