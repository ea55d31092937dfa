# jcseg train --config configs/paper/lite0_full.yaml
# Table 1, left, with a quicker backbone that sees each region's tight box alone, as AlexNet does.
# For Table 2, add --set regions.method=felzenszwalb. For Table 3, add --set finetune.steps=4000.
output: ../../runs/paper/lite0_full
model: regions
data: {format: siftflow, root: ../../data/siftflow}
features: {backbone: efficientnet_lite0, zoom: 1, crop: 64, dimensions: 1024}
svm: {samples: paper, c: 0.00001}
calibration: {objective: class_accuracy, search: grid}
