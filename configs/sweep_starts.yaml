# jcseg train --config configs/siftflow.yaml --set model=regions save_scores=true
# jcseg sweep --config configs/sweep_starts.yaml
# Does the start matter? The paper says hardly.
scores: ../runs/siftflow/scores/train
test_scores: ../runs/siftflow/scores/test
output: ../runs/sweep_starts
calibration: {search: grid}
vary:
  a_start: [-12, -9, -7, -3]
  b_start: [-5, 0, 5]
