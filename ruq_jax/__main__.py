"""``python -m ruq_jax`` is the ``ruq`` command."""

import sys

from ruq_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
