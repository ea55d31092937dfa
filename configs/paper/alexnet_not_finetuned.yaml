# jcseg train --config configs/paper/alexnet_not_finetuned.yaml
# Table 3: "no".
output: ../../runs/paper/alexnet_not_finetuned
model: regions
data: {format: siftflow, root: ../../data/siftflow}
features: {backbone: alexnet, size: 256, dimensions: null}
svm: {samples: paper, c: 0.00001}
calibration: {objective: class_accuracy, search: grid}
