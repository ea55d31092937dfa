# jcseg train --config configs/paper/vgg16_full.yaml
# Table 1, left: Ours SVM+JC (VGG16).
output: ../../runs/paper/vgg16_full
model: regions
data: {format: siftflow, root: ../../data/siftflow}
features: {backbone: vgg16, size: 320, dimensions: null}
finetune: {steps: 7000, learning_rate: 0.001, checkpoint_every: 1000}
svm: {samples: paper, c: 0.00001}
calibration: {objective: class_accuracy, search: grid}
