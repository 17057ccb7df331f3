# A gradient step, then ReLU and hard thresholding.
name: rht
depth: 16
stepsize: auto
learnable: true
tied: false
momentum: false
width: null
