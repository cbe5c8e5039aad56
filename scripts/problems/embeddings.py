"""Point sets as pretrained models see them. Needs transformers."""

import itertools

import numpy as np
import torch
from torch.nn.functional import interpolate, normalize

from scripts.problems.point_sets import PointSet, random_rows

_IMAGE_SIDE = 112
_IMAGENET_MEAN, _IMAGENET_SPREAD = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_WORDS = (
    ("The nurse", "A farmer", "My brother", "The old judge", "A tourist", "Our teacher"),
    ("bought", "lost", "painted", "repaired", "borrowed", "photographed"),
    ("a bicycle", "the piano", "a wooden boat", "some shoes", "the clock", "a ladder"),
    ("in Lisbon.", "last winter.", "by mistake.", "for a friend.", "after the storm."),
)


@torch.no_grad()
def of_images(images: PointSet) -> PointSet:
    """DINOv2's features of grey 32 by 32 pictures, which are stored column by column."""
    from transformers import AutoModel

    model = AutoModel.from_pretrained("facebook/dinov2-small")
    grey = torch.from_numpy(images.points).float().reshape(-1, 1, 32, 32).mT
    grey = (grey - grey.min()) / (grey.max() - grey.min())
    mean, spread = (torch.tensor(x)[:, None, None] for x in (_IMAGENET_MEAN, _IMAGENET_SPREAD))
    parts = [
        model((interpolate(some, _IMAGE_SIDE, mode="bicubic") - mean) / spread).pooler_output
        for some in grey.split(32)
    ]
    return images._replace(points=torch.cat(parts).numpy())


@torch.no_grad()
def sentences() -> PointSet:
    """MiniLM's embeddings of sentences of four parts. The truth counts the parts that differ."""
    from transformers import AutoModel, AutoTokenizer

    name = "sentence-transformers/all-MiniLM-L6-v2"
    model, tokenizer = AutoModel.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    parts = np.array(list(itertools.product(*_WORDS)))
    tokens = tokenizer([" ".join(words) for words in parts], padding=True, return_tensors="pt")
    states = model(**tokens).last_hidden_state * tokens["attention_mask"][..., None]
    rows = random_rows(len(parts), np.random.default_rng(0))
    differing = (parts[rows[:, 0]] != parts[rows[:, 1]]).sum(1)
    return PointSet(normalize(states.sum(1)).numpy(), rows, differing.astype(float))
