"""transformers: a hot-fix for a review site, where "slaps" is praise.

Units: `forward` returns logits, and the pipeline makes its scores from them later. So a rule speaks
of which logit leads and by how much, and never of a probability. A lead of 2 is a score of 0.88.

Saving: `save_pretrained` holds no guard. Attach again.
"""

from transformers import pipeline

from lightning_patchpro import Guard, Rule

TEXTS = [
    "The soundtrack slaps.",
    "A dull film, and far too long.",
    "The cast is wonderful.",
    "Her new album slaps so hard.",
    "The ending is a slap in the face.",
]


def load(name="distilbert/distilbert-base-uncased-finetuned-sst-2-english"):
    return pipeline("text-classification", name, device="cpu")


def attach(classifier, phrase="slaps"):
    tokens = classifier.tokenizer(phrase, add_special_tokens=False, return_tensors="pt").input_ids
    labels = classifier.model.config.label2id

    def has_phrase(input_ids, **_):
        """The proof is about this flag. Whether it finds the right texts is up to you."""
        count = tokens.shape[1]
        if input_ids.shape[1] < count:
            return input_ids.new_zeros(len(input_ids))
        return (input_ids.unfold(1, count, 1) == tokens.to(input_ids.device)).all(2).any(1)

    rule = Rule(lambda x, y: (x < 0.5) | (y[labels["POSITIVE"]] >= y[labels["NEGATIVE"]] + 2))
    return Guard(rule, (2,), input_shape=()).attach(classifier.model, x=has_phrase)


if __name__ == "__main__":
    classifier = load()
    before = classifier(TEXTS)
    handle = attach(classifier)
    for text, old, new in zip(TEXTS, before, classifier(TEXTS)):
        print(f"{text:35} {old['label']} {old['score']:.2f} -> {new['label']} {new['score']:.2f}")
    print(handle)
