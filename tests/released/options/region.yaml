# The study in region.tar.xz, on simulated weather: a coarsened region across 0°, and the inputs that suit one.
data: {source: simulated, inputs: [2m_temperature], region: [10, 67, -20, 38], coarsen: 2}
splits:
  train: [2000-04-01, 2000-06-30]
  validation: [2001-05-01, 2001-05-18]
  test: [2002-05-01, 2002-05-18]
model: {width: 2, noise_frequencies: [2], extra_inputs: [climatology, means]}
train: {max_steps: 20, batch_size: 4, validate_every: 10, validation_samples: 8, lead_decay: 1}
infer: {members: 6, inflation: 1.1}
tune: {lead: 2, quantiles: [0.5, 0.8], powers: [1, 30]}
evaluate: {linear: true}
