# jcseg train --config configs/demo_weak.yaml
# Generated scenes, learned from their tags alone.
output: ../runs/demo_weak
supervision: weak
data: {format: demo}
