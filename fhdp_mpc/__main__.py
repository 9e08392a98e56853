"""`python -m fhdp_mpc` is the `fhdp-mpc` command."""

import sys

from fhdp_mpc.cli import main

if __name__ == "__main__":
    sys.exit(main())
