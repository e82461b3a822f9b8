"""The server: commands, the stream, the status and recordings."""
