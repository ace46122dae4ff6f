"""Check what the wheel and the sdist hold, and run the README's examples once installed."""

import re
import subprocess
import tarfile
import tempfile
import venv
import zipfile
from pathlib import Path

(wheel,), (sdist,) = (list(Path("dist").resolve().glob(name)) for name in ("*.whl", "*.tar.gz"))
tracked = set(subprocess.check_output(["git", "ls-files"], text=True).splitlines())

with zipfile.ZipFile(wheel) as archive:
    shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
wanted = {name for name in tracked if name.startswith("sklearn_proxtrunc/")}
assert shipped == wanted, shipped ^ wanted

with tarfile.open(sdist) as archive:
    shipped = {name.partition("/")[2] for name in archive.getnames()} - {"PKG-INFO"}
wanted = {name for name in tracked if not name.startswith(".ci/")}
assert shipped == wanted, shipped ^ wanted

snippets = re.findall(r"```python\n(.*?)```", Path("README.md").read_text(encoding="utf-8"), re.S)
with tempfile.TemporaryDirectory() as folder:
    venv.create(folder, with_pip=True)
    python = Path(folder) / "bin" / "python"
    install = [python, "-m", "pip", "install", "-q"]
    run_examples = [python, "-W", "error::UserWarning", "-c", "".join(snippets)]
    # The README's examples need no extras.
    subprocess.run([*install, wheel], check=True)
    subprocess.run(run_examples, check=True, cwd=folder)
    from_git = f"git+{Path.cwd().as_uri()}"
    subprocess.run([*install, "--force-reinstall", "--no-deps", from_git], check=True)
    subprocess.run(run_examples, check=True, cwd=folder)
