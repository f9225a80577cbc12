"""Thin cells along walls, as geometry. It is measured with NumPy, which compiles nothing."""

import firedrake as fd
import gmsh
import meshes
import numpy as np
import pytest
from mesh_zoo import ZOO, moved
from pytest_mpi import parallel_assert

from firedrake_nitsche_vms import layered_mesh
from firedrake_nitsche_vms._meshing import bisected, read, sliced


def sizes(corners):
    """Return the sizes of simplices, each times the factorial of its dimension."""
    sides = corners[:, 1:] - corners[:, :1]
    return abs(np.linalg.qr(sides.swapaxes(1, 2), "r").diagonal(axis1=1, axis2=2).prod(axis=1))


def measures(mesh):
    """Return the size and the first moments of the whole, of each marker and of the boundary.

    Cells that overlap would add to the first, and neighbours that disagree to the last.
    """
    arrays = read(mesh)
    if arrays is None:
        return None
    parts = {"all": arrays.cells}
    parts |= {("cells", m): arrays.cells[c] for m, c in arrays.source.cell_markers.items()}
    parts |= {m: arrays.vertices_of(arrays.facets_in([m])) for m in arrays.source.facet_markers}
    found = {}
    for name, rows in parts.items():
        x = arrays.points[rows]
        found[name, "size"] = sizes(x).sum()
        found |= {(name, i): sizes(x) @ (1 + column) for i, column in enumerate(x.mean(axis=1).T)}
    return found


def wall_heights(mesh, marker):
    arrays = read(mesh)
    wall = arrays.facets_in([marker])
    cells, facets = arrays.cells[np.nonzero(wall)[0]], arrays.vertices_of(wall)
    return sizes(arrays.points[cells]) / sizes(arrays.points[facets])


def two_materials(dimension):
    """Return a ball, cells 2, in a box, cells 1. Their interface is 5, and the outside is 6."""

    def describe():
        occ = gmsh.model.occ
        if dimension == 2:
            box, ball = occ.addRectangle(-1, -1, 0, 2, 2), occ.addDisk(0, 0, 0, 0.6, 0.6)
        else:
            box, ball = occ.addBox(-1, -1, -1, 2, 2, 2), occ.addSphere(0, 0, 0, 0.6)
        whole, (_, (inner,)) = occ.fragment([(dimension, box)], [(dimension, ball)])
        occ.synchronize()
        for marker, parts in [(1, set(whole) - {inner}), (2, [inner])]:
            gmsh.model.addPhysicalGroup(dimension, [tag for _, tag in parts], marker)
        for marker, parts in [(5, [inner]), (6, whole)]:
            sides = gmsh.model.getBoundary(parts, oriented=False)
            gmsh.model.addPhysicalGroup(dimension - 1, [tag for _, tag in sides], marker)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 32 - 7 * dimension)

    return meshes.generate(describe, dimension)


def electrode():
    return meshes.with_marker(
        fd.UnitCubeMesh(4, 4, 2), 7, lambda x, y, z: fd.And(z < 1e-9, abs(x - 0.5) + y < 0.6)
    )


WALLS = {
    "interval": (ZOO["interval"]["graded"], (1, 2)),
    "one interval": (lambda: fd.UnitIntervalMesh(1), "on_boundary"),
    "hole": (ZOO["triangle"]["gmsh"], (1, 2)),
    "overlapping markers": (ZOO["triangle"]["relabeled"], (7, 3)),
    "one cell apart": (lambda: fd.UnitSquareMesh(3, 1), (3, 4)),
    "uneven": (lambda: moved(fd.UnitCubeMesh(3, 3, 2), lambda x: x**4), (1, 4, 5, 6)),
    "one tetrahedron": (fd.UnitTetrahedronMesh, "on_boundary"),
    "one cube": (lambda: fd.UnitCubeMesh(1, 1, 1), "on_boundary"),
    "wall that ends": (electrode, 7),
    "interface in 2D": (lambda: two_materials(2), 5),
    "interface in 3D": (lambda: two_materials(3), 5),
}


@pytest.mark.parametrize("name", WALLS)
def test_keeps_the_domain_and_its_markers_and_is_thin_at_the_wall(name):
    make_mesh, marker = WALLS[name]
    mesh = make_mesh()
    layered = layered_mesh(mesh, marker, 1e-4)
    assert measures(layered) == pytest.approx(measures(mesh), rel=1e-12)
    for wall in marker if isinstance(marker, tuple) else [marker]:
        heights = wall_heights(layered, wall)
        assert 1e-6 < heights.min() <= np.median(heights) <= 2e-4
        assert heights.max() < 1e-3
    assert abs(np.linalg.det(sliced(read(mesh), np.ravel(marker), 1e-4).corners)).min() > 0


def test_levels_are_parallel_to_the_wall_on_an_unstructured_mesh():
    y = layered_mesh(meshes.unit_square(0.2), 3, 1e-6).coordinates.dat.data_ro[:, 1]
    levels = np.log(y[(y > 0) & (y < 0.03)] / 1e-6) / np.log(1 / 0.55)
    assert levels == pytest.approx(np.round(levels), abs=1e-9)
    assert set(np.round(levels)) == set(range(18))


def test_levels_grow_as_asked(square):
    y = layered_mesh(square, 3, 1e-3, growth=1.2).coordinates.dat.data_ro[:, 1]
    levels = np.unique(y[(y > 0) & (y < 0.05)].round(14))
    assert levels == pytest.approx(1e-3 * 1.2 ** np.arange(22))
    for growth, error in [(1, ValueError), (np.nan, ValueError), ("slow", TypeError)]:
        with pytest.raises(error, match="growth is"):
            layered_mesh(square, 3, 1e-3, growth=growth)


def test_thickness_beyond_the_cells_changes_nothing(square):
    assert layered_mesh(square, 3, 1).num_cells() == square.num_cells()


def test_each_side_of_an_interface_is_a_submesh():
    layered = layered_mesh(two_materials(2), 5, 1e-4)
    for side in (1, 2):
        assert wall_heights(fd.Submesh(layered, 2, side), 5) == pytest.approx(1e-4, rel=0.3)


def test_curved_mesh_keeps_its_shape():
    mesh = ZOO["curved"]["annulus"]()
    layered = layered_mesh(mesh, (1, 3), 1e-6)
    for measure in (fd.dx, fd.ds(1), fd.ds(3)):
        old, new = (fd.assemble(1 * measure(domain=m, degree=12)) for m in (mesh, layered))
        assert new == pytest.approx(old, rel=1e-12)


def wall_points(mesh, marker):
    """Return the midpoints of the facets of a marker."""
    arrays = read(mesh)
    cells, facets = np.nonzero(arrays.facets_in([marker]))
    middles = (1 - np.eye(arrays.dimension + 1)[facets]) / arrays.dimension
    return arrays.positions(cells, middles[:, None])[:, 0]


@pytest.mark.parametrize("dimension", [2, 3])
def test_smooth_finds_a_ball_and_leaves_a_box(dimension):
    mesh = two_materials(dimension)
    smooth = layered_mesh(mesh, (5, 6), 0.02, smooth=True)
    polygon, curved = (abs(np.linalg.norm(wall_points(m, 5), axis=1) - 0.6) for m in (mesh, smooth))
    assert curved.mean() < polygon.mean() / 30
    assert abs(wall_points(smooth, 6)).max(axis=1) == pytest.approx(1, abs=1e-14)
    assert layered_mesh(mesh, 6, 0.02, smooth=True).is_piecewise_linear_simplex_domain()


def test_smooth_keeps_the_rims_of_a_cylinder():
    smooth = layered_mesh(meshes.cylinder(0.4), "on_boundary", 0.1, smooth=True)
    x, y, z = wall_points(smooth, "on_boundary").T
    on_lid = abs(abs(z) - 1) < 1e-4
    assert on_lid.any()
    assert np.hypot(x, y)[~on_lid] == pytest.approx(1, abs=1e-3)  # the polygon is 0.02 off


def test_smooth_inverts_no_thin_cell_and_warns():
    thin = layered_mesh(meshes.square_with_hole(0.1), meshes.HOLE, 1e-4)
    with pytest.warns(UserWarning, match="too thin to bend"):
        smooth = layered_mesh(thin, meshes.HOLE, 1e-5, smooth=True)
    area = fd.assemble(1 * fd.dx(domain=smooth, degree=12))
    assert area == pytest.approx(measures(thin)["all", "size"] / 2, rel=1e-3)


def test_bisection_keeps_the_shapes_of_cells():
    def worst_shape(arrays):
        x = arrays.points[arrays.cells]
        longest = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
        return (sizes(x) / longest**3).min()

    first = arrays = read(fd.UnitCubeMesh(2, 2, 2))
    for _ in range(6):
        arrays = bisected(arrays, (arrays.points[arrays.cells] == 0.5).all(axis=2).any(axis=1))
    volumes = sizes(arrays.points[arrays.cells])
    assert volumes.sum() == pytest.approx(6)
    assert volumes.min() == pytest.approx(1 / 8**7)
    assert worst_shape(arrays) > 0.4 * worst_shape(first)


def test_refusals(square):
    for mesh, marker, thickness, error, message in [
        (ZOO["quadrilateral"]["warped"](), 1, 0.1, ValueError, "not quadrilateral.*by hand"),
        (ZOO["extruded"]["prisms"](), 1, 0.1, ValueError, "not extruded cells"),
        (ZOO["periodic"]["channel"](), 1, 0.1, ValueError, "periodic mesh.*by hand"),
        ("mesh.msh", 1, 0.1, TypeError, "mesh is a str"),
        (square, 9, 0.1, ValueError, "9 is unknown; the mesh's facet markers are 1, 2, 3, 4"),
        (square, (), 0.1, ValueError, "empty tuple"),
        (square, 1.0, 0.1, TypeError, "neither id nor name"),
        (square, 1, 0, ValueError, "thickness is 0"),
        (square, 1, np.nan, ValueError, "thickness is nan"),
        (square, 1, "thin", TypeError, "thickness is a str"),
        (square, 2, 1e-15, ValueError, "round-off"),
    ]:
        with pytest.raises(error, match=message):
            layered_mesh(mesh, marker, thickness)


@pytest.mark.parallel(2)
def test_two_ranks_get_equal_parts_of_the_same_mesh():
    mesh = two_materials(2)
    layered = layered_mesh(mesh, 5, 1e-5)
    old, new = measures(mesh), measures(layered)
    parallel_assert(old is None or new == pytest.approx(old, rel=1e-12))
    counts = mesh.comm.allgather(layered.cell_set.size)
    parallel_assert(max(counts) < 1.2 * min(counts))
    smooth = layered_mesh(mesh, 5, 1e-5, smooth=True)
    area = fd.assemble(1 * fd.dx(2, domain=smooth, degree=12))
    parallel_assert(area == pytest.approx(np.pi * 0.36, rel=1e-4))
    with pytest.raises(ValueError, match="9 is unknown"):
        layered_mesh(mesh, 9, 1e-5)
