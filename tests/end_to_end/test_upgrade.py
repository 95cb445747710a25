"""An upgrade by pip, which leaves the compiled kernels of the old release where they are."""

import os
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import misspa_dask

PACKAGE = Path(misspa_dask.__file__).parent
KERNEL = "from misspa_dask._kernels.compiling import lean_kernel\n{}\n@lean_kernel\ndef {}(): return {}\n"
CALLER = KERNEL.format("from misspa_dask._kernels.called import called", "caller", "called()")


def wheel(folder, version):
    """The package's kernels, and two more. Only the one that is called changes with the version."""
    sources = {
        path.relative_to(PACKAGE.parent).as_posix(): path.read_text()
        for path in PACKAGE.glob("_kernels/**/*.py")
    }
    info = f"misspa_dask-{version}.dist-info"
    files = sources | {
        "misspa_dask/__init__.py": "",
        "misspa_dask/_kernels/caller.py": CALLER,
        "misspa_dask/_kernels/called.py": KERNEL.format("", "called", version),
        f"{info}/METADATA": f"Metadata-Version: 2.1\nName: misspa-dask\nVersion: {version}\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    files[f"{info}/RECORD"] = "".join(f"{name},,\n" for name in [*files, f"{info}/RECORD"])
    with zipfile.ZipFile(folder / f"misspa_dask-{version}-py3-none-any.whl", "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return archive.filename


def test_an_upgrade_that_changes_only_a_called_kernel_runs_the_new_code(tmp_path):
    venv.create(tmp_path / "env", symlinks=True)
    python, site = tmp_path / "env/bin/python", next(tmp_path.glob("env/lib/*/site-packages"))
    clean = {key: value for key, value in os.environ.items() if key not in ("NUMBA_CACHE_DIR", "PYTHONPATH")}

    def run(*command, **settings):
        done = subprocess.run(command, cwd=tmp_path, env=clean | settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    kept = set()
    for version in 1, 2:
        install = "install", "--upgrade", "--no-index", "--no-compile", wheel(tmp_path, version)
        run(sys.executable, "-m", "pip", "--python", python, *install)
        assert set(site.rglob("*.nbc")) == kept
        script = "from misspa_dask._kernels.caller import caller; print(caller())"
        libraries = os.pathsep.join([str(site), sysconfig.get_path("platlib")])
        assert run(python, "-c", script, PYTHONPATH=libraries) == f"{version}\n"
        earlier, kept = kept, set(site.rglob("*.nbc"))
        assert len(kept) == 2
        assert not kept & earlier
