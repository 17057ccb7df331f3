# RHT with NNLS on the chosen support after each step.
name: rhtp
depth: 8
stepsize: auto
learnable: true
tied: false
momentum: false
width: null
