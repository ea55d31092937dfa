# jcseg download siftflow data/siftflow
# jcseg train --config configs/siftflow.yaml
output: ../runs/siftflow
data: {format: siftflow, root: ../data/siftflow}
