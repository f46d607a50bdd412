"""Trained agents, one folder each."""
