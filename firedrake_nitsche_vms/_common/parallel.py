"""Agreement between MPI ranks, so that all take the same branch and raise the same error."""

from typing import Any

import numpy as np
from mpi4py import MPI


def anywhere(comm: MPI.Comm, condition: Any) -> bool:
    """Return whether any entry of `condition` is true on any rank."""
    return comm.allreduce(bool(np.any(condition)), op=MPI.LOR)


def value_range(comm: MPI.Comm, values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest of `values` over all ranks, some of which may have none."""
    least = comm.allreduce(float(np.min(values, initial=np.inf)), op=MPI.MIN)
    greatest = comm.allreduce(float(np.max(values, initial=-np.inf)), op=MPI.MAX)
    return least, greatest


def diameter(mesh: Any) -> float:
    """Return the longest side of the box around a mesh."""
    columns = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).T
    return max(float(np.ptp(value_range(mesh.comm, column))) for column in columns)
