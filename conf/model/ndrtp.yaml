# NDRT with NNLS on the chosen support after each step.
name: ndrtp
depth: 8
stepsize: auto
eps: null
learnable: true
tied: false
momentum: false
width: null
