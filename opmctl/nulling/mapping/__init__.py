"""The field around the head, from its motion."""
