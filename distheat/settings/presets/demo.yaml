# Built-in simulated weather on a small cube: every stage in a few minutes on two cores, with no download.
# The planet is built with three zones that differ in predictability, to show where the power mean pays.
data:
  source: simulated-zones
  inputs: [2m_temperature, geopotential, u_component_of_wind, v_component_of_wind, volumetric_soil_water_layer_1]
  levels: [500]
  face_size: 8
splits:
  train: [2000, 2005]
  validation: [2006, 2006]
  test: [2007, 2007]
model:
  network: gated  # in so few steps, the paper's network does not reach damped persistence
  width: 12
  noise_frequencies: [2, 4]
train:
  max_steps: 512
  optimiser: muon
  learning_rate: 0.008
  schedule: cosine
  validate_every: 128
  validation_samples: 96
tune:
  lead: 3
evaluate:
  regions:
    erratic north: {latitude: [25, 90]}
    changeable belt: {latitude: [-15, 15]}
    steady south: {latitude: [-90, -25]}
