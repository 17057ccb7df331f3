"""Training a network's schedule with Lightning. The commands in `unrolled.cli` are the way in."""
