"""Status, events, commands and states as types, for both ends of the wire."""
