# The study in memory.tar.xz, on simulated weather: two targets for three days from a regression with its
# memory, in a compressed cube, since the soil has no water at sea.
data:
  source: simulated
  inputs: [2m_temperature]
  target: [volumetric_soil_water_layer_1, 2m_temperature]
  region: [10, 67, -20, 38]
  coarsen: 2
splits:
  train: [2000-04-01, 2000-06-30]
  validation: [2001-05-01, 2001-05-12]
  test: [2002-05-01, 2002-05-12]
model: {width: 2, noise_frequencies: [2], leads: 3, baseline: linear, extra_inputs: [memory]}
train: {max_steps: 20, batch_size: 4, validate_every: 10, validation_samples: 8}
infer: {members: 6, inflation: [1.1, 1]}
tune: {lead: 2, quantiles: [0.8], powers: [1, 30]}
evaluate: {linear: memory}
