"""``python -m popzoo`` is the ``popzoo`` command."""

import sys

from popzoo.cli import main

if __name__ == "__main__":
    sys.exit(main())
