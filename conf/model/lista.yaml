# ISTA with a learned weight matrix, which serves only the matrix it was trained on.
name: lista
depth: 16
learnable: true
penalty: 1.0
decay: 0.8
