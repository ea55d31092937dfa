# jcseg train --config configs/cracks.yaml
# CrackForest (Shi, Cui, Qi, Meng and Chen, 2016), with masks of 0 and 255. Every third image is a
# test image.
output: ../runs/cracks
data:
  root: ../data/cracks
  classes: [road, crack]
  train: {images: train/images, labels: train/masks}
  test: {images: test/images, labels: test/masks}
