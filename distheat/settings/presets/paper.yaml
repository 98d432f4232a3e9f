# The paper's study: ERA5 at 1.5° from WeatherBench 2, on faces of 48. All that is not set here is the default,
# which is the paper's. It needs a GPU; `distheat check paper` shows the download first.
evaluate:
  references:
    graphcast: gs://weatherbench2/datasets/graphcast_v2/2018-240x121_equiangular_with_poles_conservative.zarr
  compare_with_paper: true
