"""Top-k sparsification (Stich, Cordonnier and Jaggi, NeurIPS 2018), as a compressor.

Only the k entries of greatest size are sent, each as a float32 and an index. What is left out is not lost:
ZOMA compresses differences from a reference, so it is still there in the next round.
"""

import math

import numpy as np

import zoma


class TopK(zoma.Compressor):
    def __init__(self, share=0.25):
        self.share = share

    def encode(self, v, rng):
        k = math.ceil(self.share * len(v))
        kept = np.argsort(-np.abs(v), kind="stable")[:k]
        return v[kept].astype("<f4").tobytes() + kept.astype("<u4").tobytes()

    def decode(self, data, size):
        k = len(data) // 8
        kept = np.frombuffer(data, "<u4", offset=4 * k)
        v = np.zeros(size)
        v[kept] = np.frombuffer(data, "<f4", count=k)
        return v
