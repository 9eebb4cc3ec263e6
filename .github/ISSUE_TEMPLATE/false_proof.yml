name: A false proof
description: Something was called "proved" or "holds", and an input breaks the rule.
title: "False proof: "
labels: [soundness]
body:
  - type: textarea
    id: script
    attributes:
      label: A script that shows it
      description: The model, the rule, the verdict, and the input that breaks it. Please attach no pickle.
      render: python
    validations:
      required: true
  - type: textarea
    id: served
    attributes:
      label: What served the output
      description: >-
        The PyTorch object, a loaded folder or an ONNX file; the device, float type and runtime;
        and anything that was done to it after the proof, such as a cast or quantisation.
    validations:
      required: true
  - type: textarea
    id: versions
    attributes:
      label: Versions
      description: The output of `pip list`.
      render: text
