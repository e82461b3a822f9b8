"""What is known for following, and is kept from one procedure to the next."""

from dataclasses import dataclass

from opmctl.aliases import Array
from opmctl.fields.local import rotated
from opmctl.nulling.estimate.dynamics import Dynamics
from opmctl.nulling.following.coil_fields import CoilFields
from opmctl.nulling.following.helmet import HelmetField
from opmctl.nulling.following.pose import TrustedPose


@dataclass(frozen=True, eq=False)
class Answered:
    """How the helmet answered steps of the terms, with its pose as the tracker gave it."""

    turn: Array  # (3, 3): from a uniform field as it was made to how it seemed, at best a rotation
    rotation: Array  # the helmet's, meanwhile
    shift: Array  # m: how far the helmet seemed to be from where the tracker put it
    dynamics: Dynamics
    problem: str | None


@dataclass(eq=False)
class Following:
    helmet: HelmetField
    head: TrustedPose
    coils: CoilFields | None = None
    in_charge: bool = False  # the null is on the helmet, and the references may be anywhere
    answered: Answered | None = None
    tried_after: int = -1  # so many of the tracker's breaks

    @property
    def tried(self) -> bool:
        """The helmet, the tracker and the coils have been seen to agree."""
        good = self.answered is not None and self.answered.problem is None
        return good and self.tried_after == self.head.breaks

    def error(self) -> Array | None:
        """The eight linear terms at the head, in the room's axes."""
        terms = self.helmet.terms
        return None if terms is None else rotated(terms, self.head.rotation)
