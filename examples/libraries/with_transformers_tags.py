"""transformers: entity tags that form valid spans, so that I-LOC follows only B-LOC or I-LOC.

Units: the model returns logits, with one row of them per token, [CLS], [SEP] and padding among
them. The pipeline drops those tokens later, so the rule must not let [CLS] open a span.

Length: a rule across tokens has a fixed shape, and texts do not. Padding the texts would slow the
model, so a subclass of the pipeline pads the logits instead, and the guard is attached to that.

Saving: `save_pretrained` holds no guard. Attach again.
"""

import torch
from torch.nn.functional import pad
from transformers import TokenClassificationPipeline, pipeline

from lightning_patchpro import Guard, Rule

LENGTH = 128  # in tokens. The model takes up to 512, which is slower to prove.
TEXTS = [
    "the de Gaulle airport is near paris",
    "I live in Berlin.",
    "Angela Merkel met Sundar Pichai in Reykjavik.",
    "The Bank of England Governor spoke.",
]


class Tagger(TokenClassificationPipeline):
    def padded(self, logits, present):
        return pad(logits, (0, 0, 0, LENGTH - logits.shape[1]))

    def _forward(self, inputs):
        outputs = super()._forward(inputs)
        length = outputs["logits"].shape[1]
        if length > LENGTH:
            raise ValueError(f"A text has {length} tokens. Split it, or raise LENGTH.")
        present = pad(outputs["special_tokens_mask"] == 0, (0, LENGTH - length))
        return {**outputs, "logits": self.padded(outputs["logits"], present)[:, :length]}


def load(name="dslim/bert-base-NER"):
    return pipeline("ner", name, device="cpu", pipeline_class=Tagger)


def attach(tagger):
    config = tagger.model.config
    tags = [config.id2label[k] for k in range(config.num_labels)]
    allowed = torch.tensor([[b[0] != "I" or a[2:] == b[2:] for b in tags] for a in tags])
    outside = torch.tensor([tag == "O" for tag in tags])

    def valid(x, y):
        follows = allowed[y[:-1].argmax(1), y[1:].argmax(1)]
        return outside[y[0].argmax()] & ((x["present"][1:] < 0.5) | follows).all()

    # The pipeline takes a softmax before its argmax, and that can round a bare lead to a tie.
    guard = Guard(Rule(valid, margin=1e-4), (LENGTH, len(tags)), {"present": (LENGTH,)})
    return guard.attach(tagger, "padded", x=lambda logits, present: {"present": present})


if __name__ == "__main__":
    tagger = load()
    print("before:", *(f"{one['word']}/{one['entity']}" for one in tagger(TEXTS)[0]))
    handle = attach(tagger)
    print("after: ", *(f"{one['word']}/{one['entity']}" for one in tagger(TEXTS)[0]))
    print(handle)
