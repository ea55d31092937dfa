"""Where published weights come from. Each source gives a file whose checksum it has checked."""

from contextvars import copy_context
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jcseg_jax.config.settings import default_cache
from jcseg_jax.errors import InputError
from jcseg_jax.runtime.progress import tell
from jcseg_jax.store.cache import mark_used
from jcseg_jax.store.checksums import sha256
from jcseg_jax.store.download import DownloadError, download
from jcseg_jax.store.eviction import receipt_of

_HUB_FILE = "model.safetensors"


def address_of(repository: str, revision: str = "main") -> str:
    return f"https://huggingface.co/{repository}/resolve/{revision}/{_HUB_FILE}"


def cause_of(error: Exception) -> str:
    """The first sentence of one of the hub's long errors."""
    return str(error.__cause__ or error).split("\n")[0].split(". ")[0]


class UnavailableError(InputError):
    """Weights could not be fetched."""


class FromUser(NamedTuple):
    """Weights on the Hugging Face Hub that we have no checksum of, so the user brings the file."""

    repository: str

    def fetch(self, cache: Path | None = None) -> Path:
        raise InputError(
            f"This backbone needs a file of weights. Download {address_of(self.repository)} and "
            "set features.weights to that file. Or set features.backbone=efficientnet_lite0, "
            "which downloads its own."
        )


class OnHub(NamedTuple):
    """The `model.safetensors` of a repository on the Hugging Face Hub, kept in the hub's cache."""

    repository: str
    revision: str
    sha256: str

    def fetch(self, cache: Path | None = None) -> Path:
        import huggingface_hub as hub  # Slow to import.

        bar = _telling(f"downloading {self.repository}")
        fetch = partial(
            hub.hf_hub_download, self.repository, _HUB_FILE, revision=self.revision, tqdm_class=bar
        )
        try:
            # The second time replaces a damaged copy in the hub's cache.
            for anew in (False, True):
                if sha256(path := Path(fetch(force_download=anew))) == self.sha256:
                    return path
            cause = "it does not have the expected SHA-256"
        except Exception as error:  # The hub's errors have no common type.
            cause = cause_of(error)
        raise UnavailableError(f"Could not download {self.repository} from Hugging Face ({cause}).")

    def find_in(self, folder: Path) -> Path:
        """Under any name, so that a copy of the hub's own cache serves too."""
        for path in sorted(folder.rglob("*.safetensors")):
            if path.is_file() and sha256(path) == self.sha256:
                return path
        raise InputError(
            f"{folder}: does not hold the published {_HUB_FILE} of {self.repository}, under any "
            f"name. Add it from {address_of(self.repository, self.revision)}"
        )


def _telling(stage: str) -> Any:
    """The hub's bar, which also tells this thread's listener. The hub may use two, in threads."""
    from huggingface_hub.utils import tqdm

    context, furthest = copy_context(), 0

    class Bar(tqdm):
        def update(self, n: float = 1) -> bool | None:
            nonlocal furthest
            shown = super().update(n)
            self.n += n * bool(self.disable)  # A hidden bar would not count.
            furthest = max(furthest, int(self.n))
            context.copy().run(tell, stage, furthest, int(self.total or 0) or None)
            return shown

    return Bar


class AtAddress(NamedTuple):
    """A file that is downloaded to our cache."""

    url: str
    sha256_prefix: str

    def fetch(self, cache: Path | None = None) -> Path:
        path = (cache or default_cache()) / "weights" / self.url.rsplit("/", 1)[1]
        mark_used(path)
        if not (path.exists() and sha256(path).startswith(self.sha256_prefix)):
            try:
                download(self.url, path, self.sha256_prefix)
            except DownloadError as error:
                raise InputError(
                    f"Could not download the weights from {error}. Fetch that file on another "
                    "machine and set features.weights to its path."
                ) from None
            receipt_of(path).touch()
        return path
