# jcseg train --config configs/aerial.yaml
# "Semantic segmentation of aerial imagery": MBRSC's pictures of Dubai, labelled by Humans in the
# Loop. Parts 3, 5 and 7 of each of its eight tiles are the test split.
output: ../runs/aerial
data:
  root: ../data/aerial
  classes:
    building: "#3c1098"
    land: "#8429f6"
    road: "#6ec1e4"
    vegetation: "#fedd3a"
    water: "#e2a929"
  void: ["#9b9b9b", "#000000"]
  train: {images: train/images, labels: train/masks}
  test: {images: test/images, labels: test/masks}
