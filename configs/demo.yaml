# jcseg train --config configs/demo.yaml
# Generated scenes: nothing is downloaded.
output: ../runs/demo
data: {format: demo, thin_things: true}
