# jcseg train --config configs/siftflow_iou.yaml
# The regions alone for mean IoU, which on validation wants less regularised SVMs than class accuracy does.
output: ../runs/siftflow_iou
model: regions
data: {format: siftflow, root: ../data/siftflow}
svm: {regularization: 10}
calibration: {objective: mean_iou}
