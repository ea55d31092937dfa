"""Every kind of head, by the name under which it is saved."""

from jcseg_jax.heads.decoder.decoder import Decoder
from jcseg_jax.heads.head import Head

HEADS: dict[str, type[Head]] = {Decoder.kind: Decoder}
