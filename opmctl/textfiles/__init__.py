"""Text, tables and settings as people save them, and small files written whole."""
