# jcseg train --config configs/paper/lite0_weak.yaml
# Table 1, right, with a quicker backbone.
output: ../../runs/paper/lite0_weak
model: regions
supervision: weak
data: {format: siftflow, root: ../../data/siftflow}
features: {backbone: efficientnet_lite0, zoom: 1, dimensions: 1024}
svm: {c: 0.00001, self_training: false, rounds: 2}
calibration: {objective: hamming, search: grid}
