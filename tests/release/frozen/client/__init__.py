"""The client of release de5df02, as a lab that has not upgraded runs it. Never edit it."""

from .client import Client
from .data import Block, Event
from .errors import CommandRefused, DaemonTimeout, OpmctlError

__all__ = ["Block", "Client", "CommandRefused", "DaemonTimeout", "Event", "OpmctlError"]
