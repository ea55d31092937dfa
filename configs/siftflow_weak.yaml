# jcseg train --config configs/siftflow_weak.yaml
# The training masks give only their tags.
output: ../runs/siftflow_weak
supervision: weak
data: {format: siftflow, root: ../data/siftflow}
