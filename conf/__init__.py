"""Hydra configuration, shipped as a package so that commands work from any folder."""
