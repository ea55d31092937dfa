# jcseg train --config configs/demo.yaml
# Generated scenes: no data is downloaded.
output: ../runs/demo
data: {format: demo, thin_things: true}
