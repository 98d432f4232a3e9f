# The demo of the first release, with the paper's network, so that both versions do the same study.
data:
  source: simulated
  inputs: [2m_temperature, geopotential, u_component_of_wind, v_component_of_wind, volumetric_soil_water_layer_1]
  levels: [500]
  face_size: 8
splits:
  train: [2000, 2005]
  validation: [2006, 2006]
  test: [2007, 2007]
model:
  width: 12
  noise_frequencies: [2, 4]
train:
  max_steps: 640
  learning_rate: 0.004
  schedule: cosine
  validate_every: 128
  validation_samples: 96
tune:
  lead: 3
