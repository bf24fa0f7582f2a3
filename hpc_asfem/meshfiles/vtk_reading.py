"""These helpers run any of VTK's readers."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow
from vtkmodules.vtkCommonDataModel import vtkCompositeDataSet
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from hpc_asfem.errors import InputError
from hpc_asfem.meshfiles.vtk_data import Leaf


def times_of(reader: Any) -> list[float]:
    reader.UpdateInformation()
    return list(
        reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS()) or ()
    )


def walk(data: Any, path: tuple[str, ...] = ()) -> Iterator[Leaf]:
    """Yield the data sets within a reader's output."""
    if data is None:
        return
    if data.IsA("vtkDataSet"):
        yield Leaf(path, data)
    elif data.IsA("vtkPartitionedDataSet"):
        for index in range(data.GetNumberOfPartitions()):
            yield from walk(data.GetPartition(index), path)
    elif data.IsA("vtkMultiBlockDataSet") or data.IsA("vtkPartitionedDataSetCollection"):
        is_blocks = data.IsA("vtkMultiBlockDataSet")
        count = data.GetNumberOfBlocks() if is_blocks else data.GetNumberOfPartitionedDataSets()
        for index in range(count):
            own = data.HasMetaData(index) and data.GetMetaData(index).Get(
                vtkCompositeDataSet.NAME()
            )
            child = data.GetBlock(index) if is_blocks else data.GetPartitionedDataSet(index)
            yield from walk(child, (*path, own) if own and own != "Internal" else path)
    else:
        raise InputError(f"it holds a {data.GetClassName()}. Save it as an unstructured grid.")


@contextmanager
def refusing_errors() -> Iterator[None]:
    """Raise VTK's first error in a block, as VTK only prints it and goes on."""
    window, before = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    vtkOutputWindow.SetInstance(window)
    try:
        yield
    finally:
        vtkOutputWindow.SetInstance(before)
    for message in window.GetOutput().split("\n\n"):
        if re.match(r"\s*ERROR", message) or re.search("Error reading|[Uu]nexpected EOF", message):
            cause = re.sub(r"^\s*\w[^\n]*line \d+\s*(\w+ \(0x\w+\): )?", "", message)
            raise InputError(
                f"VTK cannot read it, and so ParaView cannot: {' '.join(cause.split()):.300}"
            )
