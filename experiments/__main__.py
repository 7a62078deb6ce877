"""`python experiments NAME ...` runs NAME.py, whichever folder it lies in. The scripts import each other by name."""

import sys
from importlib import import_module
from pathlib import Path

if __name__ == "__main__":
    scripts = sorted(Path(__file__).resolve().parent.rglob("[a-z]*.py"))
    names = [script.stem for script in scripts if "\ndef main(" in script.read_text(encoding="utf-8")]
    if len(sys.argv) < 2 or sys.argv[1] not in names:
        raise SystemExit(f"usage: python experiments NAME --out DIR, where NAME is one of {', '.join(names)}.")
    sys.path[:0] = dict.fromkeys(str(script.parent) for script in scripts)
    del sys.argv[0]
    import_module(sys.argv[0]).main()
