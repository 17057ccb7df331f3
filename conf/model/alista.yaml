# LISTA with analytic weights and support selection.
name: alista
depth: 16
learnable: true
penalty: 1.5
decay: 0.8
selection: 0.26
