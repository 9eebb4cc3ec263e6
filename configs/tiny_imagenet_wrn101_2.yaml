# The paper's WRN101-2, with your weights. It uses 2/255 and 4/255, and counts 500 and 1000.
model:
  model:
    class_path: lightning_patchpro.zoo.image_classifier
    init_args: {name: wide_resnet101_2, classes: 200, weights: weights/tiny_imagenet_wrn101_2.pt}
  feature_layer: auto
  sampling: {pgd_rounds: 10, pgd_steps: 50, pgd_step_size: 2/255, fgsm_samples: 50}
data: {source: tiny_imagenet, root: data/tiny_imagenet, radius: 2/255, count: 500}
