# ERA5 from WeatherBench 2 at 64 × 32, for a laptop. `distheat check era5-small` shows the download first.
data:
  source: gs://weatherbench2/datasets/era5/1959-2023_01_10-6h-64x32_equiangular_conservative.zarr
  face_size: 16
model:
  width: 16
  noise_frequencies: [2, 4, 8]
train:
  max_steps: 10000
  learning_rate: 0.002
  schedule: cosine
  averaging: 0.995
