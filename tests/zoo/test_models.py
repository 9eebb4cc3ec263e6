import pytest
import torch

from lightning_patchpro import AdversarialRegions, LocalRobustness, zoo
from tests.helpers import assert_robust, fit, mlp


def test_weights_load_from_a_checkpoint_with_a_prefix():
    state = {f"model.{key}": value for key, value in mlp(2, 3, 2, seed=1).state_dict().items()}
    torch.save({"state_dict": {**state, "loss.weight": torch.ones(2)}, "epoch": 3}, "a.ckpt")
    assert torch.equal(zoo.load_weights(mlp(2, 3, 2), "a.ckpt")[2].bias, state["model.2.bias"])


def test_weights_that_do_not_fit_are_named_and_pickles_are_refused():
    torch.save(mlp(2, 4, 2, 2).state_dict(), "a.pt")
    with pytest.raises(
        ValueError, match=r"unexpected: 4.bias, 4.weight; .* 0.bias \(\[4\], not \[3\]\)"
    ):
        zoo.load_weights(mlp(2, 3, 2), "a.pt")
    torch.save(mlp(2, 3, 2), "a.pt")
    with pytest.raises(ValueError, match="holds more than tensors"):
        zoo.load_weights(mlp(2, 3, 2), "a.pt")


def test_a_timm_model_takes_the_users_weights_and_its_own_normalisation():
    network = pytest.importorskip("timm").create_model("test_vit", num_classes=4).eval()
    torch.save(network.state_dict(), "a.pt")
    model, images = zoo.image_classifier("timm/test_vit", 4, "a.pt"), torch.rand(2, 3, 160, 160)
    torch.testing.assert_close(model(images), network(2 * images - 1))
    module = fit(
        model,
        LocalRobustness(images, [0, 1], "2/255"),
        feature_layer="auto",
        sampling={"pgd_steps": 1},
    )
    assert module.certificate.proved.all() and module.repaired(images).argmax(1).tolist() == [0, 1]


@pytest.mark.parametrize("name", ["fnn_small", "fnn_big", "cnn"])
def test_the_papers_networks_on_real_digits(name):
    model = zoo.mnist_network(name, "w.safetensors", epochs=4)
    images, labels = zoo.mnist(train=False)[:]
    assert torch.equal(zoo.mnist_network(name, "w.safetensors")(images), model(images))
    assert (model(images).argmax(1) == labels).float().mean() > 0.75
    module = fit(model, AdversarialRegions((images, labels), 0.1, 5))
    regions = module.repaired._repair.regions
    assert module.certificate.proved.all()
    assert_robust(
        module.repaired, LocalRobustness(regions.centre.view(5, 1, 28, 28), regions.label, 0.1)
    )


def test_the_public_resnet20(data):
    model = zoo.image_classifier("resnet20", weights=data / "cifar10/resnet20.safetensors")
    images, labels = zoo.cifar10(data / "cifar10", train=False)[:]
    with torch.no_grad():
        assert (model(images).argmax(1) == labels).sum() == 915
