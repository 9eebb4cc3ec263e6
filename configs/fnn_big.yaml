# The paper's FNN_big. It uses radii 0.05, 0.1 and 0.3, and counts from 50 to 1000.
model:
  model:
    class_path: lightning_patchpro.zoo.mnist_network
    init_args:
      name: fnn_big
      weights: weights/fnn_big.safetensors # trained and saved on first use
      root: ${data.root}
data:
  source: mnist
  root: ${oc.env:MNIST_DIR,null} # null: the digits that mlxtend ships
  radius: 0.1
  count: 100
