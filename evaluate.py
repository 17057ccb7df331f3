"""The same as ``unrolled evaluate``. Arguments override conf/evaluate.yaml; --help lists them."""

import sys

from unrolled.cli import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
