"""`python -m evaluate`: test sets, reference optima, gaps and reports."""

__all__: list[str] = []
