# The study in gated.tar.xz, on simulated weather: the gated network, and all that goes with it.
data: {source: simulated, inputs: [2m_temperature, geopotential], levels: [500], face_size: 4}
splits:
  train: [2000-04-01, 2000-06-30]
  validation: [2001-05-01, 2001-05-18]
  test: [2002-05-01, 2002-05-18]
model:
  network: gated
  width: 4
  noise_frequencies: [2]
  extra_inputs: [anomalies, season, tendencies]
  options: {levels: [0, 1], learned_fields: 2}
train: {max_steps: 20, batch_size: 4, validate_every: 20, validation_samples: 8, optimiser: muon}
infer: {members: 6, mirrored: true}
tune: {lead: 2, quantiles: [0.5, 0.8], powers: [1, 30]}
evaluate: {linear: true}
