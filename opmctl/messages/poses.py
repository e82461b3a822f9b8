"""Where the helmet was, on the sample clock."""

from dataclasses import dataclass

from opmctl.aliases import Json, Vector

STALE_S = 0.1  # with no pose for this long, the head counts as not tracked


@dataclass(frozen=True)
class Pose:
    """Of the helmet in the room's frame, when the cameras were exposed."""

    sample: int
    position: Vector  # m
    quaternion: tuple[float, float, float, float]  # x, y, z, w: from its axes to the room's

    def to_json(self) -> Json:
        return {"sample": self.sample, "position_m": self.position, "quaternion": self.quaternion}

    @classmethod
    def from_json(cls, fields: Json) -> "Pose":
        return cls(int(fields["sample"]), tuple(fields["position_m"]), tuple(fields["quaternion"]))
