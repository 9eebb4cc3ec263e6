# Idelbayev's ResNet-20 (https://github.com/akamaster/pytorch_resnet_cifar10), on test images.
model:
  model:
    class_path: lightning_patchpro.zoo.image_classifier
    init_args:
      name: resnet20
      weights: ${data.root}/resnet20.safetensors
  feature_layer: auto
data:
  root: ${oc.env:PATCHPRO_DATA,data}/cifar10
  source: cifar10_test_1000.npz
  test: ${data.source}
  radius: 4/255
  count: 50
