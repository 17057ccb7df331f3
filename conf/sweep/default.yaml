# A sweep runs when an experiment, or methods=, names its methods. See docs/evaluating.md.
title: Sweep
grid: {}  # axes under data, ratio and options, as in {data: {k: [10, 20]}}
methods: {}  # by label, as in {NDRTP: {classic: ndrtp}}
trials: 10  # at each point, each on a fresh matrix
signals: 1  # for each matrix
metrics: [success, error_db, seconds]
tolerance: 1.0e-4  # the relative error that counts as a success
threshold: 0.0  # an entry above this is a positive, for false_positives and false_negatives
trace: []  # iterations at which to measure, in place of the final answer
levels: []  # success rates at which to interpolate k
plots: {}  # by file name; without any, every metric against the last axis
protocols: {}  # changes to the settings above, chosen with protocol=
