# LISTA with analytic weights and support selection.
name: alista
depth: 16
learnable: true
stepsize: 0.7
penalty: 2.0
decay: 0.8
selection: 0.26
