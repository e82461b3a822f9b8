"""What every reader offers."""

from typing import Protocol

from opmctl.common.data import Array, Event, Layout


class Recording(Protocol):
    """Samples stay on disk until they are asked for."""

    @property
    def layout(self) -> Layout: ...

    @property
    def n_samples(self) -> int: ...

    @property
    def events(self) -> list[Event]: ...

    def read(self, start: int, stop: int) -> Array:
        """(channels, stop - start), in SI units."""
