"""`python -m jcseg_jax`, the same as `jcseg`."""

import sys

from jcseg_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
