"""The shapes that the SIMD loops work on."""

# One vector of int16, of float32 and of float64. Narrower processors split them up.
WORDS, LANES, DOUBLES = 32, 16, 8
TILE_ROWS = 4
ROWS_A_PASS = 8
# As many comparisons as fit in a word.
BITS = 64
