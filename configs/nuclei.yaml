# jcseg train --config configs/nuclei.yaml
# Images of the 2018 Data Science Bowl, each with one mask in which every nucleus has its own number.
output: ../runs/nuclei
data:
  root: ../data/nuclei
  train: {images: train/images, labels: train/masks}
  test: {images: test/images, labels: test/masks}
