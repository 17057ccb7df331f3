# The standard problem. The keys are the fields of unrolled.data.DataSpec, which explains them.
m: 600
n: 2000
k: 160  # or a range, [low, high]

matrix: gaussian
negative_share: 0.25
density: 0.5
degree: 10
condition: 100.0
unit_columns: false

magnitudes: half_normal
decay: 1.5
support: exact

noise: gaussian
outliers: 1
noise_norm: null  # at most one of these three levels
snr_db: null
l1_snr: null

path: null  # your own matrix, in place of m, n and matrix
variable: null
columns: null

signals: null  # your own x, one a row, as file:variable[slice]
measurements: null  # and their y, made by the matrix in path
