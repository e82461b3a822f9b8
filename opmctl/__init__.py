"""Acquisition and field nulling for wearable MEG.

The names exported here are the whole public Python interface. Sub-packages may change freely.
"""

__version__ = "0.1.0"

from opmctl.errors import CommandRefused, DaemonTimeout, OpmctlError
from opmctl.messages.channels import Block
from opmctl.messages.events import Event
from opmctl.messages.poses import Pose
from opmctl.stream.client import Client

__all__ = ["Block", "Client", "CommandRefused", "DaemonTimeout", "Event", "OpmctlError", "Pose"]
