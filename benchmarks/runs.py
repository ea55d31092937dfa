"""Runs `jcseg` commands in processes of their own, and keeps their time and peak memory."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jcseg_jax import load_backbone
from jcseg_jax.config.recipes import RECIPES

ROOT = Path(__file__).parent.parent


def command_line(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=lambda text: Path(text).resolve())
    parser.add_argument(
        "--runs", type=lambda text: Path(text).resolve(), default=ROOT / "runs" / name
    )
    parser.add_argument("--only", default="", help="measure only the rows with this in their names")
    return parser


def require_weights(recipe: str) -> None:
    """Without them, the recipe would be measured with another backbone."""
    load_backbone(RECIPES[recipe].backbone)


def measure(
    *arguments: object, cwd: Path = ROOT, env: dict[str, str] | None = None
) -> dict[str, float]:
    """Wall-clock seconds, CPU seconds and peak resident gigabytes of `python ARGUMENTS`."""
    began = time.perf_counter()
    process = subprocess.Popen([sys.executable, *map(str, arguments)], cwd=cwd, env=env)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"Failed: {process.args}")
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "wall": time.perf_counter() - began,
        "cpu": usage.ru_utime + usage.ru_stime,
        "peak_gb": usage.ru_maxrss * unit / 1e9,
    }


@dataclass(frozen=True)
class Runs:
    """Finished runs in `folder` are reused, so an interrupted job carries on."""

    data: Path
    folder: Path

    def result(self, name: str, module: str, *arguments: object) -> Any:
        """What `python -m benchmarks.MODULE ARGUMENTS OUTPUT.json` writes."""
        output = self.folder / f"{name}.json"
        if not output.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            measure("-m", f"benchmarks.{module}", *arguments, output)
        return json.loads(output.read_text())

    def race_on_a_frame(self, race: str, run: str) -> Any:
        """With that run's model, and CamVid's first test image."""
        frame = min((self.data / "camvid" / "test").iterdir())
        return self.result(f"{run}_{race}", f"races.{race}", self.folder / run, frame)

    def train_cold(self, name: str, config: str, *overrides: str) -> dict[str, Any]:
        """From an empty cache of its own, so the time includes compilation."""
        if not (self.folder / name / "cost.json").exists():
            shutil.rmtree(self.folder / f"cache_{name}", ignore_errors=True)
        return self.train(name, config, *overrides, cache=f"cache_{name}")

    def train(
        self,
        name: str,
        config: str,
        *overrides: str,
        cache: str = "cache",
        program: tuple[str, ...] = ("-m", "jcseg_jax"),
    ) -> dict[str, Any]:
        output = self.folder / name
        if not (output / "cost.json").exists():
            data = self.data / ("siftflow" if config.startswith("paper/") else config.split("_")[0])
            places = f"data.root={data}", f"output={output}", f"cache={self.folder / cache}"
            command = *program, "train", "--config", f"configs/{config}.yaml"
            cost = measure(*command, "--set", "overwrite=true", *places, *overrides)
            (output / "cost.json").write_text(json.dumps(cost))
        files = (output / "metrics.json", output / "cost.json")
        return {key: value for path in files for key, value in json.loads(path.read_text()).items()}
