"""`python -m hcopt`."""

import sys

from hcopt.cli import main

if __name__ == "__main__":
    sys.exit(main())
