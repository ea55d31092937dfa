# jcseg train --config configs/paper/vgg16_weak.yaml
# Table 1, right: Ours SVM+JC (VGG16).
output: ../../runs/paper/vgg16_weak
model: regions
supervision: weak
data: {format: siftflow, root: ../../data/siftflow}
features: {backbone: vgg16, size: 608, dimensions: null}
svm: {c: 0.0001, tolerance: 1, self_training: false}
calibration: {objective: hamming, search: grid}
