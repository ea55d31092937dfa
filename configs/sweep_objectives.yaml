# jcseg train --config configs/siftflow.yaml --set model=regions save_scores=true
# jcseg sweep --config configs/sweep_objectives.yaml
# What class accuracy costs in pixel accuracy and mean IoU.
scores: ../runs/siftflow/scores/train
test_scores: ../runs/siftflow/scores/test
output: ../runs/sweep_objectives
calibration: {search: grid}
vary:
  objective:
    - class_accuracy
    - {class_accuracy: 3, pixel_accuracy: 1}
    - {class_accuracy: 1, pixel_accuracy: 1}
    - {class_accuracy: 1, pixel_accuracy: 3}
    - pixel_accuracy
    - {class_accuracy: 3, mean_iou: 1}
    - {class_accuracy: 1, mean_iou: 1}
    - {class_accuracy: 1, mean_iou: 3}
    - mean_iou
