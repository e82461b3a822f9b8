"""The operator console: a Qt window that knows the daemon only through the client library."""
