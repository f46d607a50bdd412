"""Agents for multi-microgrid switching."""
