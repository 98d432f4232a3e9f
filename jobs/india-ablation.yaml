# The ablation behind jobs/india.yaml: every idea together, and with each taken away.
#   distheat search jobs/india-ablation.yaml --out runs/india-ablation
data:
  source: ../../shared/data/imd-india/*.nc
  inputs: [tmax, tmin]
  target: [tmax, tmin]
splits: {train: [1969, 2009], validation: [2010, 2014], test: [2015, 2018]}
model:
  network: gated
  width: 16
  baseline: linear
  options: {learned_fields: 8, mean_scale: 0.25}
  extra_inputs: [climatology, means, memory, season, tendencies]
  noise_frequencies: [1, 2, 4, 8]
  noise_sigma: 0
train:
  max_steps: 1000
  difference_weight: 0.5
  optimiser: muon
  learning_rate: 0.003
  schedule: cosine
  weight_decay: 0.3
  averaging: 0.995
  validate_every: 500
  validation_samples: 544
search:
  ablation: true
  space:
    model.baseline: [none]
    model.extra_inputs: [[climatology, means, season, tendencies]]
    model.options.learned_fields: [0]
    model.options.mean_scale: [1]
    train.difference_weight: [0]
