"""The Dockerfile's builder stage, on a stand-in for the Rust image that is made from this machine."""

import json
import os
import re
import shutil
import subprocess
import tarfile
import unittest
from pathlib import Path

from support import ROOT, docker, inspect, run

STAND_IN, BUILT = (f"fpcd:test-{os.getpid()}-{name}" for name in ("stand-in", "built"))
PACKAGES = r"(libc6(-dev)?|libgcc-.*|binutils.*|(gcc|cpp)(-\d+)?(-x86-64-linux-gnu)?)"


def toolchain_files(sysroot):
    """The C linker with its libraries, and the two programs that the build script calls."""
    installed = run("dpkg-query", "-W", "-f", "${Package}\n").split()
    listed = run("dpkg", "-L", *(name for name in installed if re.fullmatch(PACKAGES, name))).splitlines()
    files = {Path(name) for name in listed if name.startswith("/") and "/share/" not in name and os.path.isfile(name)}
    files |= {Path(shutil.which(name, path="/usr/bin:/bin")) for name in ("sh", "cp", "dirname", "cc", "ld")}
    programs = [file for file in files if file.parent.name == "bin"] + list((sysroot / "bin").iterdir())
    linked = subprocess.run(["ldd", *programs], capture_output=True, text=True, check=False).stdout
    files |= {Path(name) for name in re.findall(r"(/\S+) \(0x", linked) if str(sysroot) not in name}
    return {file.parent.resolve() / file.name for file in files}


@unittest.skipUnless(shutil.which("dpkg") and Path("/bin").is_symlink(), "the stand-in is made from Debian's packages")
class Builder(unittest.TestCase):
    def test_the_builder_stage_makes_a_working_image(self):
        profile = os.environ["PROFILE"]
        sysroot = Path(run("rustc", "--print", "sysroot"))
        cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))
        target = Path(
            json.loads(run("cargo", "metadata", "--no-deps", "--format-version=1", cwd=ROOT))["target_directory"]
        )
        built = target / ("debug" if profile == "dev" else profile)
        settings = [f"PATH={sysroot}/bin:/usr/bin", f"CARGO_HOME={cargo_home}", f"CARGO_TARGET_DIR={target}"]
        settings += ["CARGO_NET_OFFLINE=true", "CARGO_INCREMENTAL=0"]

        # The builder stage leaves an image without a name, which inherits this label.
        label = f"fpcd-test={os.getpid()}"
        self.addCleanup(docker, "image", "prune", "--force", "--filter", f"label={label}")
        self.addCleanup(subprocess.run, ["docker", "rmi", "-f", BUILT, STAND_IN], capture_output=True)
        # Compiled dependencies come along, so the stage compiles only this project's crates.
        command = ["docker", "import", "-c", f"LABEL {label}", "-c", "ENV " + " ".join(settings), "-", STAND_IN]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL) as importer:
            with tarfile.open(fileobj=importer.stdin, mode="w|") as archive:
                for link in ("/bin", "/lib", "/lib64", "/tmp"):
                    archive.add(link, recursive=False)
                archive.dereference = True
                for file in sorted(toolchain_files(sysroot)):
                    archive.add(file)
                archive.dereference = False
                for folder in (
                    sysroot / "bin",
                    sysroot / "lib",
                    cargo_home / "registry",
                    built / "build",
                    built / ".fingerprint",
                ):
                    archive.add(folder)
                archive.add(
                    built / "deps",
                    filter=lambda entry: (
                        entry if entry.isdir() or re.search(r"/lib(?!fpc)[^/]*$|\.d$", entry.name) else None
                    ),
                )

        arguments = ["--build-arg", f"BUILDER={STAND_IN}", "--build-arg", f"PROFILE={profile}"]
        docker(
            "build", "--force-rm", "--network", "none", *arguments, "-f", ROOT / "docker/Dockerfile", "-t", BUILT, ROOT
        )
        self.assertRegex(docker("run", "--rm", "--network", "none", BUILT, "--version"), r"^fpcd \d")
        self.assertLess(inspect(BUILT)["Size"], 40_000_000)
