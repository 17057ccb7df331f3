"""The same as ``unrolled train``. Arguments override conf/train.yaml; --help lists them."""

import sys

from unrolled.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
