# jcseg train --config configs/paper/alexnet_full.yaml
# Table 1, left: Ours SVM, SVM+PS and SVM+JC (AlexNet). Also SS in Table 2 and "yes" in Table 3.
output: ../../runs/paper/alexnet_full
model: regions
data: {format: siftflow, root: ../../data/siftflow}
features: {backbone: alexnet, size: 256, dimensions: null}
finetune: {steps: 30000}
svm: {samples: paper, c: 0.00001}
calibration: {objective: class_accuracy, search: grid}
