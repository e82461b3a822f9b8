"""What a check has to say."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    check: str
    outcome: Literal["ok", "warn", "fail"]
    message: str  # with the mend, unless all is well
