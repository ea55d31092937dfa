"""Every kind of head, by the name under which it is saved."""

from jcseg_jax.heads.blend import Blend
from jcseg_jax.heads.decoder.decoder import Decoder
from jcseg_jax.heads.head import Head
from jcseg_jax.heads.linear.linear import Linear

HEADS: dict[str, type[Head]] = {head.kind: head for head in (Decoder, Linear, Blend)}
