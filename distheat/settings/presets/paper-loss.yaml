# The preset `paper`, trained under the paper's own estimator of CRPS with 50 members for each sample.
# A step runs the U-Net 25 times as often. With few members that estimator rewards too little spread.
train:
  loss: paper
  members: 50
evaluate:
  references:
    graphcast: gs://weatherbench2/datasets/graphcast_v2/2018-240x121_equiangular_with_poles_conservative.zarr
  compare_with_paper: true
