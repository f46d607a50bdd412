"""Learning algorithms, the decision rules built on them, and the checkpoint format."""

__all__: list[str] = []
