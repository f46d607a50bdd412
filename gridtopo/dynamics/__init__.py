"""What islanding and topology transition share: machines, operating points and simulation."""
