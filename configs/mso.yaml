# Next-step prediction of eight superimposed sines, with a linear readout in float64.
model:
  class_path: diagres.lightning.ClosedFormModule
  init_args:
    hidden_size: 100
data:
  class_path: diagres.lightning.TaskData
  init_args:
    name: mso
    steps: 3000
    options: {oscillators: 8}
    washout: 400
trainer:
  max_epochs: 1
  precision: 64-true
  log_every_n_steps: 1
  default_root_dir: outputs/mso
