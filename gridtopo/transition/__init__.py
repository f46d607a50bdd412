"""Bumpless topology transition: in which order to switch, and which set-points to move."""
