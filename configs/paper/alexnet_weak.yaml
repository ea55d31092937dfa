# jcseg train --config configs/paper/alexnet_weak.yaml
# Table 1, right: Ours SVM, SVM+PS and SVM+JC (AlexNet).
output: ../../runs/paper/alexnet_weak
model: regions
supervision: weak
data: {format: siftflow, root: ../../data/siftflow}
features: {backbone: alexnet, size: 256, dimensions: null}
svm: {c: 0.00001, self_training: false}
calibration: {objective: hamming, search: grid}
