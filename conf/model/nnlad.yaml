# The primal-dual iteration for least absolute deviation, which withstands outliers.
name: nnlad
depth: 32
learnable: true
balance: auto
