"""Small meshes and flows that nobody picked, drawn from a NumPy generator.

Each mesh lies in about the unit square or cube. All that is drawn goes into coordinates and
Constants, so the draws for one type of cell share their kernels.
"""

import firedrake as fd
import gmsh
import meshes
import numpy as np

from firedrake_nitsche_vms import layered_mesh
from firedrake_nitsche_vms._common.copies import StableConstant


def from_gmsh(random, dimension, size, quadrilateral=False):
    """Return a box or a round domain, with cells that shrink towards a random point."""
    point, is_round, least = random.random(3), random.random() < 0.4, random.uniform(0.2, 1)

    def describe():
        occ = gmsh.model.occ
        if dimension == 2:
            occ.addDisk(0.5, 0.5, 0, 0.5, 0.5) if is_round else occ.addRectangle(0, 0, 0, 1, 1)
        else:
            occ.addCylinder(0.5, 0.5, 0, 0, 0, 1, 0.5) if is_round else occ.addBox(0, 0, 0, 1, 1, 1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dimension, [1], 1)
        for _, tag in gmsh.model.getEntities(dimension - 1):
            gmsh.model.addPhysicalGroup(dimension - 1, [tag], tag)

        def local_size(_dimension, _tag, *x):
            return size * (least + np.linalg.norm((x[:3] - point)[:dimension]))

        gmsh.model.mesh.setSizeCallback(local_size)
        gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
        gmsh.option.setNumber("Mesh.MinimumCirclePoints", 6)
        gmsh.option.setNumber("Mesh.RecombineAll", quadrilateral)
        gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", quadrilateral)

    return meshes.generate(describe, dimension)


def distorted(random, mesh, cells):
    """Move the inner vertices of a regular mesh at random, or grade it along its axes."""
    x = mesh.coordinates.dat.data
    if random.random() < 0.5:
        x += random.uniform(-0.2, 0.2, x.shape) / cells * (x > 1e-9) * (x < 1 - 1e-9)
    else:
        x[:] = abs(x) ** random.uniform(1, 3, x.shape[1:])
    return mesh


def regular(random, cell, n):
    if cell == "interval":
        return fd.UnitIntervalMesh(n)
    if cell == "triangle":
        return fd.UnitSquareMesh(n, n, diagonal=random.choice(["left", "right", "crossed"]))
    if cell == "quadrilateral":
        return fd.UnitSquareMesh(n, n, quadrilateral=True)
    if cell == "prism":
        return fd.ExtrudedMesh(fd.UnitSquareMesh(n, n), n)
    return fd.UnitCubeMesh(n, n, n, hexahedral=cell == "hexahedron")


def random_mesh(random, cell, degree=1):
    """Return an unstructured, distorted or layered mesh, with some hundred nodes at `degree`."""
    if cell == "curved":
        straight = random_mesh(random, "triangle", degree)
        (x, y), bend = fd.SpatialCoordinate(straight), StableConstant(random.uniform(0.3, 1))
        arc = (x + 1 / bend) * fd.as_vector([fd.cos(bend * y), fd.sin(bend * y)])
        arc -= fd.as_vector([fd.cos(bend) / bend, 0])
        return fd.Mesh(fd.Function(fd.VectorFunctionSpace(straight, "CG", 2)).interpolate(arc))
    dimension = {"interval": 1, "triangle": 2, "quadrilateral": 2}.get(cell, 3)
    n = max(round({1: 24, 2: 10, 3: 4.6}[dimension] * random.uniform(0.7, 1.2) / degree), 1)
    if cell in ("triangle", "tetrahedron", "quadrilateral") and random.random() < 0.5:
        is_split = cell == "quadrilateral"
        mesh = from_gmsh(random, dimension, (2.4 if is_split else 1.3) / n, is_split)
    else:
        mesh = distorted(random, regular(random, cell, n), n)
    if cell in ("interval", "triangle", "tetrahedron") and random.random() < 0.35:
        marker = int(random.choice(mesh.exterior_facets.unique_markers))
        return layered_mesh(mesh, marker, 10 ** random.uniform(-5 + dimension / 1.5, -2))
    return mesh


def random_flow(random, mesh, axisymmetric=False):
    """Return a divergence-free linear flow, which is uniform, sheared or turning."""
    x, d = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    mean, gradient = random.normal(size=d), np.zeros((d, d))
    kind = random.choice(["uniform", "aligned", "sheared", "turning"])
    if axisymmetric:  # a flow along the axis, or towards a stagnation point on it
        mean[0] = 0
        if kind in ("sheared", "turning"):
            gradient[1, 0] = random.normal()
        if kind in ("uniform", "turning"):
            gradient += np.diag([1, -2]) * random.normal()
    elif kind == "aligned" or d == 1:
        mean *= np.eye(d)[random.integers(d)]
    elif kind != "uniform":
        along, across = np.linalg.qr(random.normal(size=(d, d)))[0].T[:2]
        gradient = np.outer(along, across) - (kind == "turning") * np.outer(across, along)
        mean = -gradient @ random.uniform(-0.5, 1.5, d)
    return StableConstant(mean) + StableConstant(gradient) * x


def closed_flow(random, mesh):
    """Return a divergence-free flow with one or two eddies, which stays in the unit square."""
    (x, y), (p, q, r) = fd.SpatialCoordinate(mesh), StableConstant(random.normal(size=3))
    stream_function = 10 * x * (1 - x) * y * (1 - y) * (p + q * x + r * y)
    return fd.as_vector([stream_function.dx(1), -stream_function.dx(0)])
