"""The paper's architectures and data sets. Every data set gives pixels in [0, 1]."""

from .datasets import cifar10, load_dataset, mnist, tiny_imagenet
from .images import ImageFolder
from .mnist_networks import mnist_network
from .models import Normalized, image_classifier
from .weights import load_weights

__all__ = [
    "ImageFolder",
    "Normalized",
    "cifar10",
    "image_classifier",
    "load_dataset",
    "load_weights",
    "mnist",
    "mnist_network",
    "tiny_imagenet",
]
