"""Install PyTorch into the running environment, without CUDA libraries unless there is a GPU."""

import importlib.util
import platform
import shutil
import subprocess
import sys

TESTED_VERSION = "2.13.0"
CPU_INDEX = "https://download.pytorch.org/whl/cpu"


def install(*arguments: str) -> bool:
    command = [sys.executable, "-m", "pip", "install", "--quiet", *arguments]
    return subprocess.run(command, check=False).returncode == 0


def has_gpu() -> bool:
    tool = shutil.which("nvidia-smi")
    return bool(
        tool and subprocess.run([tool, "-L"], capture_output=True).stdout.startswith(b"GPU")
    )


def main() -> None:
    if importlib.util.find_spec("torch"):
        return
    # Only the default Linux build brings CUDA libraries with it.
    if has_gpu() or platform.system() != "Linux":
        installed = install(f"torch=={TESTED_VERSION}")
    else:
        cpu_build = f"torch=={TESTED_VERSION}+cpu"
        installed = install(cpu_build) or install(cpu_build, "--extra-index-url", CPU_INDEX)
    if not installed:
        sys.exit("Could not install PyTorch. Install it into .venv yourself, then run make again.")


if __name__ == "__main__":
    main()
