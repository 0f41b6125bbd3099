"""PETSc's vectors: on each rank its own entries of the field, and then those of the pressure."""

import numpy as np

from hpflow.arrays import Floats
from hpflow.kernels.vectors import divide, multiply
from hpflow.parallel.numbering import Numbering
from hpflow.parallel.part import Part
from hpflow.physics.system import System


class Block:
    """One of the two. An unknown is multiplied by `unit` times its scale, and a residual divided.

    `scales` has a number for each row of the numbering, which has `width` entries.
    """

    def __init__(self, numbering: Numbering, scales: Floats, unit: float = 1.0, width: int = 1):
        self.numbering, self.size, self._unit = numbering, numbering.size * width, unit
        self.scales = np.repeat(scales[: numbering.size], width)

    def read_unknowns(self, own: Floats, local: Floats, unit: float | None = None) -> Floats:
        divide(self._own(local), 1 / (unit or self._unit), own, self.scales)
        self.numbering.update(local)
        return local

    def read_residual(self, own: Floats, local: Floats, unit: float | None = None) -> Floats:
        multiply(self._own(local), unit or self._unit, own, self.scales)
        self.numbering.update(local)
        return local

    def write_unknowns(self, local: Floats, own: Floats, unit: float | None = None) -> None:
        multiply(own, unit or self._unit, self._own(local), self.scales)

    def write_residual(self, local: Floats, own: Floats) -> None:
        divide(own, 1 / self._unit, self._own(local), self.scales)

    def _own(self, local: Floats) -> Floats:
        return local.reshape(-1)[: self.size]


def pressure_numbering(part: Part, system: System) -> Numbering:
    cells = system.pressure.cells if system.pressure else np.zeros(0, int)
    return Numbering(part, part.mesh.skeleton.ids[cells, -1])
