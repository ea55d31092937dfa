# jcseg train --config configs/paper/alexnet_fh.yaml
# Table 2: FH. To choose regions.scale, add --set data.validation_fold=0.
output: ../../runs/paper/alexnet_fh
model: regions
data: {format: siftflow, root: ../../data/siftflow}
regions: {method: felzenszwalb, scale: 100}
features: {backbone: alexnet, size: 256, dimensions: null}
finetune: {steps: 30000}
svm: {samples: paper, c: 0.00001}
calibration: {objective: class_accuracy, search: grid}
