"""What is counted while points are read, so that the rules of reading can be checked."""

from collections.abc import Iterable
from dataclasses import dataclass, fields

import numpy as np

from models.terrain.points import Role

# Every pulse has one last return, and hardly any has ten returns.
MIN_LAST_SHARE = 0.1


@dataclass(frozen=True)
class Tally:
    """Counts of points.

    Attributes:
        roles: By `Role`.
        classes: By LAS class, shape (256,).
        probes: From `probe_classes`, shape (2, 256).
        returns: Of all points with return numbers, and of the last returns among them.
    """

    roles: np.ndarray
    classes: np.ndarray
    probes: np.ndarray
    returns: np.ndarray

    @classmethod
    def empty(cls) -> "Tally":
        """That of no points."""
        return cls(*(np.zeros(shape, "i8") for shape in (max(Role) + 1, 256, (2, 256), 2)))

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        """The sum of several."""
        total = cls.empty()
        for tally in tallies:
            for field in fields(cls):
                getattr(total, field.name)[...] += getattr(tally, field.name)
        return total

    @property
    def has_useless_returns(self) -> bool:
        """Whether too few points are last returns for the return numbers to be true."""
        return bool(self.returns[1] < MIN_LAST_SHARE * self.returns[0])

    @property
    def has_several_returns(self) -> bool:
        """Whether any pulse has a later return, as only a laser scanner's do."""
        return bool(self.returns[1] < self.returns[0])
