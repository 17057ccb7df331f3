defaults:
  - common
  - data: unset
  - model: ndrt  # model and trainer count only without a checkpoint
  - trainer: default
  - evaluation: default
  - sweep: default
  - _self_
  - experiment: null

seed: ???
checkpoint: null  # a model.pt, or the run that holds it

# For a sweep
protocol: quick  # or paper, for an experiment's full protocol
methods: null  # labels of the experiment, classical solvers or solve.NAME, as in [NDRTP,nnls,solve.auto]
workers: null  # processes; by default OMP_NUM_THREADS, or else one for each core
scheduler: null  # or the address of a Dask scheduler, as in tcp://HOST:8786
resume: null  # the output_dir of a sweep to continue

hydra:
  help:
    header: |
      unrolled evaluate: compare a trained model, or the analytic stepsizes alone, with classical solvers.
      A setting shown as ??? comes from the checkpoint, or else from the standard problem.

        unrolled evaluate checkpoint=runs/a/model.pt data.snr_db=40
        unrolled evaluate model=ndrtp data.m=150 data.n=500 data.k=60
        unrolled evaluate experiment=ndrt_table protocol=paper checkpoint=runs/a
        unrolled evaluate resume=runs/b
