"""Things that happen at a sample."""

from dataclasses import dataclass, field

from opmctl.aliases import Json


@dataclass(frozen=True)
class Event:
    """Something that happened at a sample. docs/protocol.md lists the kinds and their details."""

    sample: int
    kind: str
    details: Json = field(default_factory=dict)

    def to_json(self) -> Json:
        return {"sample": self.sample, "kind": self.kind, **self.details}

    @classmethod
    def from_json(cls, fields: Json) -> "Event":
        details = {key: value for key, value in fields.items() if key not in ("sample", "kind")}
        return cls(int(fields["sample"]), str(fields["kind"]), details)
