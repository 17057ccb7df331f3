"""``python -m unrolled``."""

import sys

from unrolled.cli import main

if __name__ == "__main__":
    sys.exit(main())
