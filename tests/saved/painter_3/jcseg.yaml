# Written by the painter, for `jcseg train --config`. Each training replaces the last one's run.
# Once you change this file, the painter leaves it alone, and keeps the files that it names current.
output: run
overwrite: true
recipe: fast
data:
  classes: classes.json
  void:
  - 0
  instances: false
  holdout: 0
  background: ground
  train:
  - images: ..
    labels: masks
    list: train.txt
    objects: objects
  - images: ..
    answers: answers.csv
