# The study in own.tar.xz, on simulated weather: a user's network, and a user's fitted method.
data: {source: simulated, inputs: [2m_temperature], face_size: 4}
splits:
  train: [2000-04-01, 2000-06-30]
  validation: [2001-05-01, 2001-05-18]
  test: [2002-05-01, 2002-05-18]
model: {network: "tests.released.options.ideas:Small"}
train: {max_steps: 20, batch_size: 4, validate_every: 20, validation_samples: 8}
infer: {members: 6}
tune: {lead: 2, quantiles: [0.5, 0.8], powers: [1, 30]}
evaluate: {methods: {unbiased: "tests.released.options.ideas:Unbiased"}}
