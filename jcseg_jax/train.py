"""`python -m jcseg_jax.train`, the same as `jcseg train`."""

import sys

from jcseg_jax.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
