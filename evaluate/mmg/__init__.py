"""Evaluation of multi-microgrid switching."""
