"""The wire protocol, and the client library that speaks it."""
