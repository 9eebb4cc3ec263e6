# The paper's ResNet18, with your weights. It uses 4/255 and 8/255, and counts from 50 to 1000.
model:
  model:
    class_path: lightning_patchpro.zoo.image_classifier
    init_args: {name: resnet18, classes: 10, weights: weights/cifar10_resnet18.pt}
  feature_layer: auto
  sampling: {pgd_rounds: 10, pgd_steps: 50, pgd_step_size: 2/255, fgsm_samples: 50}
data: {source: cifar10, root: data/cifar10, radius: 4/255, count: 50}
