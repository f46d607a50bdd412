"""`python -m train`: train an agent, keep its best checkpoint and print its gap table."""

__all__: list[str] = []
