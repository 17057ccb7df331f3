signals: 256  # test signals for each network
classical: [ndrt, ndrtp, rht, rhtp, nnls]
classical_signals: 16  # the first of those signals, for each classical solver
curve_points: 7  # values of k in success_by_k
curve_signals: 32
overrun: 0  # layers past the depth in error_by_layer
tolerance: 1.0e-4  # the relative error that counts as recovery
