# Next-step prediction of the Santa Fe laser recording. It needs the `examples` extra.
model:
  class_path: diagres.lightning.ClosedFormModule
  init_args:
    hidden_size: 500
    features: mixed
data:
  class_path: diagres.lightning.TaskData
  init_args:
    name: laser
trainer:
  max_epochs: 1
  log_every_n_steps: 1
  default_root_dir: outputs/laser
