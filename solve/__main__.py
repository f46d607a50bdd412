import sys

from gridtopo.terminal import status_of
from solve.cli import main

if __name__ == "__main__":
    sys.exit(status_of(main))
