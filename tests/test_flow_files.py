"""The files of flow solvers: encodings, cells, planes, fields, and meshes that only look right."""

import itertools
import logging

import dolfinx
import grids
import h5py
import meshio
import numpy as np
import pytest
import ufl
import vtk
from support import (
    ONE_LEVEL,
    WORLD,
    case_levels,
    cli,
    last_level,
    leaks,
    misses_its_aim,
    summary,
    unit_mesh,
    written,
)
from vtkmodules.util.numpy_support import vtk_to_numpy

from hpc_asfem import Adapt, Boundary, InputError, Problem, ProblemWarning, read_mesh, solve
from hpc_asfem.grid import simplex
from hpc_asfem.grid.convert import to_grid

mpi = pytest.mark.mpi


def saved(path, data, **settings):
    return written(path, lambda path: grids.write(data, path, **settings))


def measure(domain, cells=None):
    grid = to_grid(domain, {})
    volumes = grid.measures()
    chosen = cells is None or np.isin(grid.cell_markers[: grid.owned], domain.cell_names[cells])
    surface = simplex.measures(grid.facet_vertices(grid.facets.boundary))
    return WORLD.allreduce((volumes * chosen).sum()), WORLD.allreduce(surface.sum())


def deviation(domain, name, expected):
    """The largest distance of a field from a function of the points."""
    function = domain.fields[name]
    points = function.function_space.tabulate_dof_coordinates()
    values = function.x.array.reshape(len(points), function.function_space.dofmap.bs)
    wanted = np.reshape(expected(points), values.shape)
    return max(WORLD.allgather(np.abs(values - wanted).max(initial=0)))


def flat_grid(**more):
    points, cells = grids.triangles()
    return grids.grid(points, [(vtk.VTK_TRIANGLE, cell) for cell in cells], **more), points, cells


def encodings():
    for mode, compressor, header, order in itertools.product(range(3), range(4), (32, 64), (0, 1)):
        settings = {"DataMode": mode, "CompressorType": compressor, "HeaderType": header}
        for encoded in [0, 1][: 1 + (mode == 2)]:
            yield ".vtu", {**settings, "ByteOrder": order, "EncodeAppendedData": encoded}
    for kind, version in itertools.product((1, 2), (42, 51)):
        yield ".vtk", {"FileType": kind, "FileVersion": version}
    yield from ((".vtkhdf", {"CompressionLevel": level}) for level in (0, 4) if grids.IS_RECENT)


def test_every_encoding_gives_the_same_mesh_and_arrays(tmp_path):
    random = np.random.default_rng(3)
    points, cells = grids.triangles()
    slopes = {f"scalar {i}": random.normal(size=3) for i in range(5)}
    arrays = {name: points @ slope for name, slope in slopes.items()}
    data, *_ = flat_grid(point_data=arrays, cell_data={"material": np.arange(len(cells)) // 4})
    for index, (suffix, settings) in enumerate(encodings()):
        domain = read_mesh(saved(tmp_path / f"{index}{suffix}", data, **settings))
        assert measure(domain, 2) == pytest.approx((0.5, 6)), settings
        assert max(deviation(domain, n, lambda x, s=s: x @ s) for n, s in slopes.items()) < 1e-9
    assert index == 67 + 2 * grids.IS_RECENT


@mpi
@pytest.mark.parametrize("seed", range(4))
def test_solids_of_all_kinds_are_split_conformingly(seed, shared_path):
    points, cells = grids.mixed_solids(seed)
    tags = np.array([kind for kind, _ in cells])
    data = grids.grid(points, cells, {"x": points}, {"tag": tags})
    domain = read_mesh(saved(shared_path / "mesh.vtu", data))
    assert measure(domain) == pytest.approx((2, 10), rel=1e-12)
    assert set(domain.cell_names) == set(tags)
    assert deviation(domain, "x", lambda x: x) < 1e-14


@mpi
def test_concave_polygons_and_hanging_nodes(shared_path):
    """An L with a node in the middle of a side, and the square that completes it."""
    flat = np.array([[0, 0], [1, 0], [2, 0], [2, 0.5], [1, 0.5], [1, 1], [0, 1], [2, 1]])
    points = np.pad(flat, ((0, 0), (0, 1)))
    data = grids.grid(points, [(vtk.VTK_POLYGON, range(7)), (vtk.VTK_QUAD, [4, 3, 7, 5])])
    assert measure(read_mesh(saved(shared_path / "l.vtu", data))) == pytest.approx((2, 6))


@pytest.mark.partition
def test_a_polyhedron_beside_four_hexahedra(shared_path):
    """As where snappyHexMesh changes level: four of its faces have a node in a side."""
    steps = [
        *itertools.product((1, 2), (0, 0.5, 1), (0, 0.5, 1)),
        *itertools.product([0], (0, 1), (0, 1)),
    ]
    at = {step: index for index, step in enumerate(steps)}
    ring = [(0, 0), (1, 0), (1, 1), (0, 1)]
    small = [
        [(y + a / 2, z + b / 2) for a, b in ring] for y, z in itertools.product((0, 0.5), repeat=2)
    ]
    cells = [(vtk.VTK_HEXAHEDRON, [at[x, *p] for x in (1, 2) for p in face]) for face in small]
    faces = [[at[1, *p] for p in face] for face in small] + [[at[0, *p] for p in ring]]
    for a, b in zip(ring, np.roll(ring, 1, axis=0).tolist(), strict=True):
        faces.append([at[0, *a], at[0, *b], at[1, *b], at[1, *np.add(a, b) / 2], at[1, *a]])
    cells.append((vtk.VTK_POLYHEDRON, [9, *(n for face in faces for n in (len(face), *face))]))
    domain = read_mesh(saved(shared_path / "mesh.vtu", grids.grid(np.array(steps), cells)))
    assert measure(domain) == pytest.approx((2, 10))


@mpi
@pytest.mark.parametrize(
    "axes", [[[1, 0, 0], [0, 1, 0]], [[1, 0, 0], [0, 0, 1]], [[1, 0, 0], [0, 0.8, 0.6]]]
)
def test_a_flat_mesh_in_any_plane(axes, shared_path, caplog):
    points, cells = grids.triangles()
    placed = points[:, :2] @ axes + 5 * np.cross(*axes)
    arrays = {
        f"U_{name}": column for name, column in zip("xyz", (points[:, :2] @ axes).T, strict=True)
    }
    data = grids.grid(placed * 1e3, [(vtk.VTK_TRIANGLE, cell) for cell in cells], arrays)
    with caplog.at_level(logging.INFO, "hpc_asfem"):
        domain = read_mesh(saved(shared_path / "mesh.vtu", data), scale=1e-3)
    assert "The problem's x and y are" in caplog.text
    assert measure(domain) == pytest.approx((2, 6))
    assert deviation(domain, "U", lambda x: x[:, :2]) < 1e-12


@mpi
def test_single_precision_does_not_hide_a_side(shared_path):
    points, cells = grids.triangles()
    points = (points * [(1 / 3 - 0.1) / 2, 1, 1] + [0.1, 0, 0]).astype(np.float32)
    saved(shared_path / "mesh.vtu", grids.grid(points, [(vtk.VTK_TRIANGLE, c) for c in cells]))
    case = written(
        shared_path / "case.toml", lambda path: path.write_text('mesh.file = "mesh.vtu"')
    )
    sides = 'boundary=[{where = "x == 0.1", value = 0}, {where = "x >= 1/3", value = 7}]'
    (level,) = case_levels(case, "equation.diffusion=1", sides)
    assert level.probe([(0.2, 0.5)]) == pytest.approx([3], rel=1e-6)


@mpi
@misses_its_aim
@leaks
def test_a_velocity_by_cell_converges_and_keeps_a_constant(shared_path):
    """A rotation, sampled in the cells' middles: the error falls with the size of those cells."""

    def errors(n):
        points, cells = grids.triangles(2 * n, n)
        middles = points[cells].mean(axis=1)
        arrays = {"Darcy velocity": np.cross([0, 0, 1], middles - [-0.5, -0.5, 0])}
        data = grids.grid(points, [(vtk.VTK_TRIANGLE, c) for c in cells], cell_data=arrays)
        domain = read_mesh(saved(shared_path / f"{n}.vtu", data))
        x, y = ufl.SpatialCoordinate(domain.mesh)
        for u in (7, ufl.sin((x + 0.5) ** 2 + (y + 0.5) ** 2)):
            problem = Problem(
                domain, domain.fields["Darcy velocity"], boundary=[Boundary(value=u)], exact=u
            )
            yield last_level(problem, adapt=Adapt(accuracy=5e-3 / n, max_dofs=8000)).l2_error

    (constant, coarse), (_, fine) = errors(4), errors(16)
    assert constant < 1e-11
    assert fine < min(coarse / 4, 1e-2)


@pytest.mark.partition
def test_pieces_with_ghosts_in_a_time_series(shared_path):
    def write(path):
        for time in (0, 1):
            cells = grids.triangles()[1]
            for part in (0, 1):
                ghosts = np.uint8((np.arange(len(cells)) < 8) == part)
                arrays = {"vtkGhostType": ghosts, "t": np.where(ghosts, 99.0, time)}
                grids.write(flat_grid(cell_data=arrays)[0], path.with_name(f"{time}-{part}.vtu"))
            pieces = "".join(f'<Piece Source="{time}-{part}.vtu"/>' for part in (0, 1))
            path.with_name(f"{time}.pvtu").write_text(
                '<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid GhostLevel="1"><PCellData>'
                '<PDataArray type="UInt8" Name="vtkGhostType"/>'
                '<PDataArray type="Float64" Name="t"/>'
                '</PCellData><PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>'
                f"{pieces}</PUnstructuredGrid></VTKFile>"
            )
        sets = "".join(f'<DataSet timestep="{t}" file="{t}.pvtu"/>' for t in (0, 1))
        path.write_text(f'<VTKFile type="Collection"><Collection>{sets}</Collection></VTKFile>')

    path = written(shared_path / "series.pvd", write)
    for step, time in ((0, 0), (-1, 1)):
        domain = read_mesh(path, step=step)
        assert measure(domain) == pytest.approx((2, 6))
        assert deviation(domain, "t", lambda x, t=time: 0 * x[:, 0] + t) == 0
    with pytest.raises(InputError, match="2 time step"):
        read_mesh(path, step=2)


@mpi
@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 2)])
def test_vtk_files_written_by_dolfinx(dim, degree, shared_path):
    box, _ = unit_mesh(dim, 3)
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(box.mesh, ("P", degree)), name="f")
    field.interpolate(lambda x: (x[0] - 2 * x[1]) ** degree)
    with dolfinx.io.VTKFile(WORLD, shared_path / "f.pvd", "w") as file:
        file.write_function(field, 0.0)
    WORLD.Barrier()
    domain = read_mesh(shared_path / "f.pvd")
    assert measure(domain) == pytest.approx((1, 2 * dim))
    assert deviation(domain, "f", lambda x: (x[:, 0] - 2 * x[:, 1]) ** degree) < 1e-12


@mpi
def test_xdmf_with_slabs_includes_and_a_mixed_topology(shared_path):
    """As OpenGeoSys writes a series: time is the first axis of every array."""
    points, squares = grids.squares()
    mixed = np.concatenate(
        [[5, *c] if i % 2 else [4, *c[:3], 4, *c[[0, 2, 3]]] for i, c in enumerate(squares)]
    )

    def item(name, step, *shape):
        sizes, ones = " ".join(map(str, shape)), " 1" * len(shape)
        slab = f"{step}{ones.replace('1', '0')}:1{ones}:1 {sizes}:2 {sizes}"
        return f'<DataItem Format="HDF" Dimensions="{sizes}">a.h5:/{name}|{slab}</DataItem>'

    def write(path):
        with h5py.File(path.with_name("a.h5"), "w") as file:
            file["x"], file["cells"], file["v"] = (
                [points / 2, points],
                [mixed],
                [0 * points, points],
            )
        cells = f'<Topology Type="Mixed" Dimensions="12">{item("cells", 0, len(mixed))}</Topology>'
        steps = "".join(
            f'<Grid><Time Value="{t}"/><Geometry Type="XYZ">{item("x", t, 15, 3)}</Geometry>'
            f'{topology}<Attribute Name="v" Center="Node">{item("v", t, 15, 3)}</Attribute></Grid>'
            for t, topology in enumerate([cells, '<xi:include xpointer="element(/1/1/1/1/3)"/>'])
        )
        series = f'<Grid GridType="Collection" CollectionType="Temporal">{steps}</Grid>'
        path.write_text(
            f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{series}</Domain></Xdmf>'
        )

    path = written(shared_path / "series.xdmf", write)
    assert measure(read_mesh(path, step=0)) == pytest.approx((0.5, 3))
    assert measure(domain := read_mesh(path)) == pytest.approx((2, 6))
    assert deviation(domain, "v", lambda x: x[:, :2]) < 1e-14


@mpi
def test_xdmf_pieces_keep_their_tags_and_are_nan_where_they_lack_a_field(shared_path):
    def piece(x, tag, more=""):
        return f"""<Grid>
            <Topology Type="Triangle">
                <DataItem DataType="Int" Dimensions="2 3">0 1 2 0 2 3</DataItem></Topology>
            <Geometry Type="XY">
                <DataItem Dimensions="4 2">{x} 0 {x + 1} 0 {x + 1} 1 {x} 1</DataItem></Geometry>
            <Attribute Name="material" Center="Cell">
                <DataItem DataType="Int" Dimensions="2">{tag} {tag}</DataItem></Attribute>
            {more}</Grid>"""

    k = '<Attribute Name="k" Center="Cell"><DataItem Dimensions="2">.5 .5</DataItem></Attribute>'
    pieces = f'<Grid CollectionType="Spatial">{piece(0, 4)}{piece(1, 7, k)}</Grid>'
    text = f"<Xdmf><Domain>{pieces}</Domain></Xdmf>"
    domain = read_mesh(written(shared_path / "mesh.xdmf", lambda path: path.write_text(text)))
    assert measure(domain, 7) == pytest.approx((1, 6))
    function = domain.fields["k"]
    x = function.function_space.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_array_equal(function.x.array, np.where(x > 1, 0.5, np.nan))


@mpi
def test_the_array_of_the_tags_is_named_and_can_be_chosen(shared_path, caplog):
    index = np.arange(16)
    data, *_ = flat_grid(cell_data={"subdomain": index // 8, "MaterialIDs": index // 4})
    path = saved(shared_path / "mesh.vtu", data)
    with caplog.at_level(logging.INFO, "hpc_asfem"):
        assert measure(read_mesh(path), 1)[0] == pytest.approx(0.5)
    assert ("'MaterialIDs', and not from 'subdomain'" in caplog.text) == (WORLD.rank == 0)
    assert measure(read_mesh(path, tags="subdomain"), 1)[0] == pytest.approx(1)
    with pytest.raises(InputError, match="Did you mean 'subdomain'"):
        read_mesh(path, tags="subdomains")


def two_blocks(shift, ny=2):
    (first, cells), (second, others) = grids.triangles(), grids.triangles(4, ny)
    cells = np.vstack([cells, others + len(first)])
    return grids.grid(
        np.vstack([first, second + np.array([shift, 0, 0])]), [(vtk.VTK_TRIANGLE, c) for c in cells]
    )


@mpi
def test_repeated_points_are_merged_unless_they_are_a_crack(shared_path):
    path = saved(shared_path / "mesh.vtu", two_blocks(2))
    assert measure(read_mesh(path)) == pytest.approx((4, 10))
    assert measure(read_mesh(path, merge=False)) == pytest.approx((4, 12))


@mpi
@pytest.mark.parametrize(
    ("shift", "ny", "fault"), [(1.7, 3, "overlap at"), (2, 3, r"touch at \(2,")]
)
def test_parts_that_overlap_or_touch_are_refused(shift, ny, fault, shared_path):
    with pytest.raises(InputError, match=fault):
        read_mesh(saved(shared_path / "mesh.vtu", two_blocks(shift, ny)))


@mpi
def test_a_part_that_nothing_determines_is_named(shared_path):
    domain = read_mesh(saved(shared_path / "mesh.vtu", two_blocks(3)))
    fixed = [Boundary(where=ufl.SpatialCoordinate(domain.mesh)[0] < 1, value=1)]
    with pytest.raises(InputError, match=r"16 cells between \(3, 0\) and \(5, 1\)"):
        solve(Problem(domain, diffusion=1, boundary=fixed))
    assert last_level(
        Problem(domain, None, 1, 1, 1, fixed), adapt=ONE_LEVEL
    ).u_mean == pytest.approx(1)


def test_faults_in_a_case_get_advice_that_fits(run_main, tmp_path):
    points, _ = grids.triangles()
    flow = np.column_stack(
        [1 + 0 * points[:, 0], 0.02 * np.sin(4 * points[:, 0]), 0 * points[:, 0]]
    )
    broken = np.where((points == [0.5, 0.5, 0]).all(axis=1), np.nan, 1)
    grids.write(flat_grid(point_data={"U": flow, "nut": broken})[0], tmp_path / "flow.vtu")
    (tmp_path / "a.toml").write_text('mesh.file = "flow.vtu"\nequation.velocity.field = "U"')
    inlet = '{where = "x == 0", value = 1}'
    assert "wall = true" in run_main("check", "a.toml", "--set", f"boundary=[{inlet}]")[2]
    walls = ["--set", f'boundary=[{inlet}, {{where = "x < 2", wall = true}}]']
    assert run_main("run", "a.toml", *walls)[::2] == (0, "")
    assert [summary("results/a")[key] for key in ("u_min", "u_max")] == pytest.approx([1, 1])
    errors = run_main("check", "a.toml", *walls, "--set", "equation.diffusion.field=nut")[2]
    assert "'nut' in flow.vtu is NaN, infinite or missing at (0.5, 0.5)" in errors


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"version https://git-lfs.github.com/spec/v1", "Git LFS"),
        (b"\x1f\x8b\x08", "gzip"),
        (b"hello", "not one of"),
    ],
)
def test_what_is_no_mesh_is_not_called_damaged(content, cause, tmp_path):
    (tmp_path / "mesh.vtu").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_mesh(tmp_path / "mesh.vtu")


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.quick("1-1-3", "1-3-2", "3-2-2")
def test_vtk_integrates_the_output_as_the_summary_does(dim, degree, ranks, tmp_path):
    """u is linear, as VTK integrates Lagrange cells piece by piece."""
    point = [0.3, 0.6, 0.7][:dim]
    overrides = [f"mesh.box={[[0] * dim, [1] * dim]}", "mesh.cells=2", f"method.degree={degree}"]
    overrides += [
        f"equation={{velocity = {[1] + [0] * (dim - 1)}}}",
        "boundary[0].value=1 + y - 3*z",
    ]
    overrides += ["adapt.strategy=uniform", "adapt.max_levels=2", f"output.probes={[point]}"]
    cli("run", "corner", "--out", tmp_path, *(f"--set={text}" for text in overrides), ranks=ranks)
    reader, integrator, result = (
        vtk.vtkXMLPUnstructuredGridReader(),
        vtk.vtkIntegrateAttributes(),
        summary(tmp_path),
    )
    reader.SetFileName(str(tmp_path / "solution.pvtu"))
    integrator.SetInputConnection(reader.GetOutputPort())
    integrator.Update()
    cells, points = integrator.GetOutput().GetCellData(), integrator.GetOutput().GetPointData()
    assert cells.GetArray("Area" if dim == 2 else "Volume").GetValue(0) == pytest.approx(
        result["volume"]
    )
    assert points.GetArray("u").GetValue(0) == pytest.approx(result["u_mean"], abs=1e-9)
    assert vtk_to_numpy(cells.GetArray("flux"))[0] == pytest.approx(
        [result["u_mean"], 0, 0], abs=1e-9
    )
    probe, place = vtk.vtkProbeFilter(), vtk.vtkPointSource()
    place.SetCenter([*point, 0][:3])
    place.SetRadius(0)
    probe.SetInputConnection(place.GetOutputPort())
    probe.SetSourceConnection(reader.GetOutputPort())
    probe.Update()
    assert probe.GetOutput().GetPointData().GetArray("u").GetValue(0) == pytest.approx(
        result["probes"][0], abs=1e-6
    )
    domain = read_mesh(tmp_path / "solution.pvtu")
    assert measure(domain) == pytest.approx((1, 2 * dim))
    assert deviation(domain, "u", lambda x: 1 + x[:, 1] - 3 * x[:, 2]) < 1e-9


@mpi
def test_map_coordinates_in_single_precision_get_a_warning(tmp_path):
    """Single precision has steps of 0.5 between 2**22 and 2**23."""
    points = np.array([[0, 0, 0], [4, 0, 0], [4, 4.2, 0], [0, 4.2, 0]]) + np.array([0, 5.7e6, 0])
    mesh = meshio.Mesh(points.astype(np.float32), [("triangle", [[0, 1, 2], [0, 2, 3]])])
    with pytest.warns(ProblemWarning, match=r"single precision, with steps of up to 0\.5"):
        read_mesh(written(tmp_path / "map.vtu", mesh.write))
