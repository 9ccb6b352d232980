"""`python -m jaxdescent` runs the same command line as `jaxdescent`."""

import sys

from jaxdescent.cli import main

if __name__ == "__main__":
    sys.exit(main())
