"""List the benchmarks, or run one: python -m benchmarks [NAME [ARGUMENT ...]]"""

import ast
import runpy
import sys
from itertools import groupby
from pathlib import Path
from textwrap import fill


def scripts():
    """Each script's file by its name. They are read and not imported, since most need other packages."""
    files = sorted(Path(__file__).parent.glob("*/*.py"))
    return {file.stem: file for file in files if '__name__ == "__main__"' in file.read_text(encoding="utf-8")}


def description(file):
    return ast.get_docstring(ast.parse(file.read_text(encoding="utf-8")))


def listing():
    lines = [__doc__, "With NAME --help, a benchmark says what it needs."]
    for folder, files in groupby(scripts().values(), key=lambda file: file.parent):
        lines += ["", f"{folder.name}/"]
        for file in files:
            summary = description(file).partition("\n")[0]
            lines.append(fill(summary, 100, initial_indent=f"  {file.stem:19}", subsequent_indent=" " * 21))
    return "\n".join(lines)


def main(name="--help", *arguments):
    if name in ("-h", "--help"):
        print(listing())
    elif (file := scripts().get(name)) is None:
        sys.exit(f"There is no benchmark {name!r}. `python -m benchmarks` lists them.")
    elif {"-h", "--help"} & set(arguments) and "ArgumentParser" not in file.read_text(encoding="utf-8"):
        print(description(file))
    else:
        sys.argv[1:] = arguments
        runpy.run_module(f"benchmarks.{file.parent.name}.{name}", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
