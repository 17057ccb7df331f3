# The Newton step with an Onsager correction, a smooth ReLU threshold and a final pursuit.
name: vamp
depth: 16
damping: 0.85
learnable: true
tied: false
