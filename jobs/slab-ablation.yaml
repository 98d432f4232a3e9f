# The ablation behind jobs/slab.yaml: short trials of every idea together, and with each taken away.
#   distheat search jobs/slab-ablation.yaml --out runs/slab-ablation
data:
  source: ../../shared/data/plasim-slab/*.nc
  simulated: true
  inputs: [2m_temperature, geopotential, volumetric_soil_water_layer_1, sea_surface_temperature, toa_incident_solar_radiation]
  face_size: 16
model:
  network: gated
  options: {learned_fields: 8}
  extra_inputs: [anomalies, season, tendencies]
  noise_frequencies: [2, 4, 8]
  noise_sigma: 0
  cyclic_longitude: true
train:
  max_steps: 320
  difference_weight: 1
  optimiser: muon
  learning_rate: 0.008
  schedule: cosine
  weight_decay: 0.1
  averaging: 0.995
  validate_every: 320
  validation_samples: 352
search:
  ablation: true
  space:
    model.extra_inputs: [[season, tendencies], [anomalies, tendencies], [anomalies, season]]
    model.options.learned_fields: [0]
    train.optimiser: [adam]
    train.difference_weight: [0]
