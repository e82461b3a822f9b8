"""Optically pumped magnetometers: where they are, how they respond, and their electronics."""
