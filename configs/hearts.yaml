# jcseg train --config configs/hearts.yaml
# MRI volumes of ACDC (Bernard et al., 2018) as NIfTI, with the scribbles of Valvano, Leo and
# Tsaftaris, 2021. It needs the extra `volumes`.
output: ../runs/hearts
data:
  root: ../data/hearts
  classes: {background: 1, right ventricle: 2, myocardium: 3, left ventricle: 4}
  void: [0]
  train: {images: train/images, labels: train/scribbles}
  test: {images: test/images, labels: test/masks}
