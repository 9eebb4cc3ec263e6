"""Random small ONNX graphs. Most are valid; onnxruntime decides which."""

import random

import numpy as np
import onnx
from onnx import helper

from lightning_patchpro.formats.onnx.runner import open_session

UNARY = "Relu Tanh Sigmoid Abs Neg Sin Cos Elu LeakyRelu Softplus Softsign Identity HardSigmoid"


class RandomGraph:
    """Grows by one family of nodes at a time. Each method gets a tensor's name and shape."""

    def __init__(self, seed):
        self.random, self.numbers = random.Random(seed), np.random.default_rng(seed)
        self.pick, self.between = self.random.choice, self.random.randint
        self.opset = self.pick([7, 9, 10, 11, 12, 13, 14, 17, 18, 19, 21, 22])
        self.nodes, self.weights, self.shapes = [], [], {}
        first = self.pick(["N", "N", 1, 1, 2])
        self.inputs = []
        for name in ["x", "u"][: self.pick([1, 1, 1, 2])]:
            shape = [first, *(self.between(1, 6) for _ in range(self.pick([1, 2, 3, 3, 3, 4])))]
            self.inputs.append(helper.make_tensor_value_info(name, 1, shape))
            self.shapes[name] = tuple(1 if size == "N" else size for size in shape)
        families = [getattr(self, name) for name in dir(self) if name.startswith("add_")]
        for _ in range(self.between(1, 6)):
            name = self.pick(list(self.shapes)[-2:])
            self.grow(self.pick(families), name)
        made = [name for name in self.shapes if name not in ("x", "u")]
        self.outputs = list(dict.fromkeys(made[-1:] + self.random.sample(made, len(made) // 3)))

    def model(self, outputs=None):
        ends = [helper.make_tensor_value_info(name, 1, None) for name in outputs or self.outputs]
        graph = helper.make_graph(self.nodes, "random", self.inputs, ends, self.weights)
        imports = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 1)]
        return helper.make_model(graph, opset_imports=imports, ir_version=10)

    def grow(self, family, name):
        """Keep the family's nodes if onnxruntime runs them to a tensor of modest size."""
        kept, shapes = len(self.nodes), self.shapes
        feed = {v.name: np.ones(shapes[v.name], np.float32) for v in self.inputs}
        try:
            output = family(name, shapes[name])
            session = open_session(self.model([output]).SerializeToString(), optimise=False)
            (result,) = session.run(None, feed)
        except Exception:
            result = np.empty(0)
        if 0 < result.size < 3000:
            shapes[output] = result.shape
        else:
            del self.nodes[kept:]

    def node(self, kind, *inputs, outputs=(True,), **attributes):
        """Returns its last output. An input may be a name, None, values, or a weight's shape."""
        names = [self.name_of(value) for value in inputs]
        made = [f"t{len(self.nodes)}_{k}" if given else "" for k, given in enumerate(outputs)]
        self.nodes.append(helper.make_node(kind, names, made, **attributes))
        return made[-1]

    def name_of(self, value):
        if value is None or isinstance(value, str):
            return value or ""
        array = self.numbers.uniform(-1, 1, value) if isinstance(value, tuple) else np.array(value)
        array = array.astype(np.float32) if array.dtype == np.float64 else array
        self.weights.append(onnx.numpy_helper.from_array(array, f"w{len(self.weights)}"))
        return self.weights[-1].name

    def moved(self, since, kind, x, **arguments):
        """A node whose attributes became inputs in opset `since`."""
        if self.opset < since:
            return self.node(kind, x, **arguments)
        return self.node(kind, x, *arguments.values())

    def some(self, low, high, count):
        return [self.between(low, high) for _ in range(count)]

    def axis(self, shape):
        return self.pick([0, *range(1, len(shape)), *range(1, len(shape)), -1])

    def window(self, shape):
        axes = len(shape) - 2
        kernel = self.some(1, 3, axes)
        given = {"kernel_shape": kernel, "strides": self.some(1, 3, axes)}
        if self.between(0, 3):
            given["pads"] = [self.between(0, width - 1) for width in kernel * 2]
            given["pads"][axes:] = self.pick([given["pads"][:axes], given["pads"][axes:]])
        else:
            given["auto_pad"] = self.pick(["SAME_UPPER", "SAME_LOWER", "VALID"])
        return given | self.pick([{}, {}, {}, {"dilations": self.some(1, 2, axes)}])

    def add_unary(self, x, shape):
        return self.node(self.pick(UNARY.split()), x)

    def add_binary(self, x, shape):
        twins = [name for name, other in self.shapes.items() if other == shape]
        other = self.pick([self.pick(twins), shape[self.between(1, 4) :], (1, *shape)])
        kind = self.pick(["Add", "Sub", "Mul", "Max", "Min", "Sum"])
        return self.node(kind, *self.pick([(x, other), (other, x)]))

    def add_prelu(self, x, shape):
        return self.node("PRelu", x, shape[self.between(1, 4) :])

    def add_power(self, x, shape):
        return self.node("Reciprocal", self.node("Add", self.node("Pow", x, 2.0), 1.0))

    def add_clip(self, x, shape):
        return self.moved(11, "Clip", x, min=-0.5, max=0.7)

    def add_scaler(self, x, shape):
        offset, scale = self.numbers.random((2, self.pick([1, shape[-1]]))).tolist()
        return self.node("Scaler", x, offset=offset, scale=scale, domain="ai.onnx.ml")

    def add_matmul(self, x, shape):
        right, left = (x, (shape[-1], 3)), ((2, *shape[-2:][:1]), x)
        return self.node("MatMul", *self.pick([right, right, left, (x, shape[-1:])]))

    def add_gemm(self, x, shape):
        weight = (3, int(np.prod(shape[1:])))
        return self.node("Gemm", self.node("Flatten", x), weight, (3,), transB=1, alpha=0.5)

    def add_conv(self, x, shape):
        given, group = self.window(shape), self.pick([1, shape[1]])
        weight = (2 * group, shape[1] // group, *given["kernel_shape"])
        return self.node("Conv", x, weight, weight[:1], group=group, **given)

    def add_conv_transpose(self, x, shape):
        given, group = self.window(shape), self.pick([1, shape[1]])
        given["output_padding"] = [self.between(0, stride - 1) for stride in given["strides"]]
        weight = (shape[1], 2, *given["kernel_shape"])
        return self.node("ConvTranspose", x, weight, (2 * group,), group=group, **given)

    def add_max_pool(self, x, shape):
        ceil = {"ceil_mode": self.between(0, 1)} if self.opset >= 10 else {}
        return self.node("MaxPool", x, **self.window(shape), **ceil)

    def add_average_pool(self, x, shape):
        ceil = {"ceil_mode": self.between(0, 1)} if self.opset >= 10 else {}
        counts = self.between(0, 1)
        return self.node("AveragePool", x, count_include_pad=counts, **self.window(shape), **ceil)

    def add_norm(self, x, shape):
        if self.between(0, 1):
            return self.node("LayerNormalization", x, shape[-1:], epsilon=0.1)
        size = shape[1:2]
        return self.node("BatchNormalization", x, size, size, size, [0.5] * shape[1])

    def add_resize(self, x, shape):
        scales = [1.0, 1.0, *(self.pick([0.5, 0.7, 1.0, 1.5, 2.0, 3.0]) for _ in shape[2:])]
        mode = self.pick(["nearest", "linear"])
        if self.opset < 9:
            return self.node("Upsample", x, scales=scales, mode=mode)
        if self.opset < 11:
            return self.node("Upsample" if self.opset == 9 else "Resize", x, scales, mode=mode)
        empty, sizes = np.float32([]), [*shape[:2], *self.some(1, 9, len(shape) - 2)]
        places = ["half_pixel", "pytorch_half_pixel", "align_corners", "asymmetric"]
        return self.node(
            "Resize",
            *self.pick([(x, empty, scales), (x, empty, empty, sizes)]),
            mode=mode,
            coordinate_transformation_mode=self.pick(places),
            nearest_mode=self.pick(["floor", "ceil", "round_prefer_floor", "round_prefer_ceil"]),
        )

    def add_recurrent(self, x, shape):
        kind, gates, parts = self.pick([("LSTM", 4, 3), ("GRU", 3, 2), ("RNN", 1, 2)])
        direction = self.pick(["forward", "reverse", "bidirectional"])
        sides = 1 + (direction == "bidirectional")
        steps = self.node("Transpose", self.node("Reshape", x, [0, shape[1], -1]), perm=[1, 0, 2])
        weights = [(sides, 2 * gates, int(np.prod(shape[2:]))), (sides, 2 * gates, 2)]
        weights += [self.pick([None, (sides, 4 * gates)]), None]
        weights += [self.pick([None, None, (sides, shape[0], 2)]) for _ in range(parts - 1)]
        outputs = [*self.some(0, 1, self.between(0, parts - 1)), True]
        given = {"linear_before_reset": self.between(0, 1)} if kind == "GRU" else {}
        return self.node(
            kind, steps, *weights, outputs=outputs, hidden_size=2, direction=direction, **given
        )

    def add_softmax(self, x, shape):
        return self.node(self.pick(["Softmax", "LogSoftmax"]), x, axis=self.axis(shape))

    def add_hardmax(self, x, shape):
        distinct = self.node("Add", self.node("Sign", x), shape[1:])
        return self.node("Hardmax", distinct, axis=self.axis(shape))

    def add_reduce(self, x, shape):
        kind = self.pick(["ReduceSum", "ReduceMean", "ReduceMax", "ReduceL2"])
        return self.moved(13 if kind == "ReduceSum" else 18, kind, x, axes=[self.axis(shape)])

    def add_reshape(self, x, shape):
        rows = self.node("Gather", self.node("Shape", x), [0])
        computed = self.node("Concat", rows, [-1], axis=0)
        targets = [computed, [0, -1], [shape[0], -1], [-1, shape[-1]], [-1], [0, 1, -1, 1]]
        return self.node("Reshape", x, self.pick(targets))

    def add_axes(self, x, shape):
        return self.moved(13, self.pick(["Squeeze", "Unsqueeze"]), x, axes=[self.axis(shape)])

    def add_transpose(self, x, shape):
        return self.node("Transpose", x, perm=self.random.sample(range(len(shape)), len(shape)))

    def add_slice(self, x, shape):
        start, end = self.some(-4, 2, 1), self.some(-2, 7, 1)
        return self.moved(10, "Slice", x, starts=start, ends=end, axes=[self.axis(shape)])

    def add_pad(self, x, shape):
        pads = [0, 0, *self.some(0, 2, len(shape) - 2), 0, 0, *self.some(0, 1, len(shape) - 2)]
        output = self.moved(11, "Pad", x, pads=pads)
        mode = helper.make_attribute("mode", self.pick(["constant", "edge", "reflect"]))
        self.nodes[-1].attribute.append(mode)
        return output

    def add_split(self, x, shape):
        given = {"num_outputs": 2} if self.opset >= 18 else {}
        return self.node("Split", x, outputs=[True, True], axis=self.axis(shape), **given)

    def add_copies(self, x, shape):
        kind = self.pick(["Concat", "Tile", "Gather", "Expand"])
        if kind == "Tile":
            return self.node(kind, x, [1, *self.some(1, 2, len(shape) - 1)])
        if kind == "Expand":
            return self.node(kind, x, [1, *(size if size > 1 else 2 for size in shape[1:])])
        return self.node(kind, x, x if kind == "Concat" else [-1, 0], axis=self.axis(shape))

    def add_blocks(self, x, shape):
        x = self.node("Tile", x, [1, 4, 2, 2])
        given = {"mode": self.pick(["DCR", "CRD"])} if self.opset >= 11 else {}
        kind, given = self.pick([("DepthToSpace", given), ("SpaceToDepth", {})])
        return self.node(kind, x, blocksize=2, **given)

    def add_top(self, x, shape):
        given = ([], {"k": 1}) if self.opset < 10 else ([[1]], {})
        self.node("TopK", x, *given[0], outputs=[True, True], axis=self.axis(shape), **given[1])
        return self.nodes[-1].output[0]

    def add_unique(self, x, shape):
        return self.node("ReduceMax", self.node("Unique", x))

    def add_dropout(self, x, shape):
        self.node("Dropout", x, outputs=[True, True])
        return self.nodes[-1].output[0]
