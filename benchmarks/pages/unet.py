"""Races `model: pixels` against a U-Net trained end to end, and rewrites docs/results/unet.md.

python -m benchmarks.pages.unet DATA      # DATA holds camvid/

Nothing else should be running. Finished runs are kept, so an interrupted job carries on.
"""

from benchmarks.pages.writing import write_page
from benchmarks.runs import LITE0, Runs, command_line

UNET_MINUTES = 20
# The first was chosen on CamVid's validation split, for a tenth of the U-Net's time.
SETTINGS = {
    "shorter": ("pixels.steps=800", "features.zoom=1.5"),
    "usual": (),
    "longer": ("pixels.steps=6000",),
}


def main() -> None:
    options = command_line("unet", __doc__).parse_args()
    runs = Runs(options.data, options.runs, LITE0)
    ours = {
        settings: runs.train_cold(name, "camvid", "model=pixels", *settings)
        for name, settings in SETTINGS.items()
    }
    camvid = "configs/camvid.yaml", runs.data / "camvid"
    unet = runs.result("unet", "peers.unet", *camvid, UNET_MINUTES)
    write_page("unet", ours=ours, unet=unet, unet_minutes=UNET_MINUTES)


if __name__ == "__main__":
    main()
