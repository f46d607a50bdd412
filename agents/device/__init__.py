"""Reconfiguration in torch, for a GPU. Every shape is known in advance, so no step waits for one.

On the CPU, the compiled code of `gridtopo.dnr` is faster. Tests hold the two equal.
"""
