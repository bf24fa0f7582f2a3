"""Small VTK grids of every kind of cell, on [0, 2] × [0, 1] (× [0, 1])."""

import itertools

import numpy as np
import vtk
from vtkmodules.util.numpy_support import numpy_to_vtk

IS_RECENT = hasattr(vtk, "vtkHDFWriter")  # Debian 13's VTK reads that format but cannot write it.
FLOW = np.array([1, 0.25, 0.5])
_HEXAHEDRON = [
    (0, 0, 0),
    (1, 0, 0),
    (1, 1, 0),
    (0, 1, 0),
    (0, 0, 1),
    (1, 0, 1),
    (1, 1, 1),
    (0, 1, 1),
]
_FACES = [[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]


def add_arrays(data, arrays):
    for name, values in arrays.items():
        array = numpy_to_vtk(np.ascontiguousarray(values), deep=True)
        array.SetName(name)
        data.AddArray(array)


def grid(points, cells, point_data=None, cell_data=None):
    """`cells` are pairs of a VTK type and its list of numbers."""
    result, holder = vtk.vtkUnstructuredGrid(), vtk.vtkPoints()
    holder.SetData(numpy_to_vtk(np.ascontiguousarray(points), deep=True))
    result.SetPoints(holder)
    for kind, nodes in cells:
        numbers = vtk.vtkIdList()
        for node in nodes:
            numbers.InsertNextId(int(node))
        result.InsertNextCell(kind, numbers)
    add_arrays(result.GetPointData(), point_data or {})
    add_arrays(result.GetCellData(), cell_data or {})
    return result


def squares(nx=4, ny=2):
    """Points, and each square's corners."""
    points = np.array([[2 * i / nx, j / ny, 0] for i in range(nx + 1) for j in range(ny + 1)])
    firsts = np.array([(ny + 1) * i + j for i in range(nx) for j in range(ny)])
    return points, firsts[:, None] + [0, ny + 1, ny + 2, 1]


def triangles(nx=4, ny=2):
    points, corners = squares(nx, ny)
    return points, corners[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def mixed_solids(seed):
    """Cubes, each of one kind of cell, with the nodes shuffled and the inner ones moved."""
    random = np.random.default_rng(seed)
    steps = list(itertools.product(range(5), range(3), range(3)))
    random.shuffle(steps)
    number = {tuple(step): index for index, step in enumerate(steps)}
    points = np.array(steps) / 2
    inner = ((points > 0) & (points < [2, 1, 1])).all(axis=1)
    points = list(points + inner[:, None] * random.uniform(-0.08, 0.08, points.shape))
    cells = []
    for first in itertools.product(range(4), range(2), range(2)):
        n = np.array([number[tuple(np.add(first, corner))] for corner in _HEXAHEDRON])
        if first[0] == 0:
            cells += [
                (vtk.VTK_WEDGE, n[[0, 1, 2, 4, 5, 6]]),
                (vtk.VTK_HEXAHEDRON, n[[0, 2, 3, 3, 4, 6, 7, 7]]),
            ]
        elif (kind := random.integers(3)) == 0:
            cells.append((vtk.VTK_HEXAHEDRON, n))
        elif kind == 1:
            points.append(np.mean([points[i] for i in n], axis=0))
            cells += [(vtk.VTK_PYRAMID, [*n[face], len(points) - 1]) for face in _FACES]
        else:
            cells.append((vtk.VTK_POLYHEDRON, [6, *np.ravel([[4, *n[face]] for face in _FACES])]))
    return np.array(points), cells


def write(data, path, **settings):
    writers = {
        ".vtu": vtk.vtkXMLUnstructuredGridWriter,
        ".vtk": vtk.vtkUnstructuredGridWriter,
        ".vtkhdf": vtk.vtkHDFWriter if IS_RECENT else None,
        ".vtm": vtk.vtkXMLMultiBlockDataWriter,
        ".vti": vtk.vtkXMLImageDataWriter,
    }
    writer = writers[path.suffix]()
    writer.SetFileName(str(path))
    writer.SetInputData(data)
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    assert writer.Write()
