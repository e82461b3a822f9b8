"""Recordings on disk: our writer, and readers for our own and other labs' files."""
