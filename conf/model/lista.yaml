# ISTA with a learned weight matrix, which serves only the matrix it was trained on.
name: lista
depth: 16
learnable: true
stepsize: 1.0  # in units of 1 / |A|^2
penalty: 1.0
decay: 0.8
