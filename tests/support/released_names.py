"""Lists what a release lets a program import: python -m tests.support.released_names COMMIT..."""

import ast
import subprocess
import sys


def git(*arguments):
    return subprocess.run(["git", *arguments], capture_output=True, text=True, check=True).stdout


def defined_in(body):
    for statement in body:
        match statement:
            case ast.ClassDef(name=name):
                yield name
                methods = ast.FunctionDef | ast.AsyncFunctionDef
                yield from (f"{name}.{m.name}" for m in statement.body if isinstance(m, methods))
            case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                yield name
            case ast.Assign(targets=[ast.Name(id="__all__")], value=names):
                yield from ast.literal_eval(names)
            case ast.Assign(targets=[target]) | ast.AnnAssign(target=target):
                yield from (each.id for each in ast.walk(target) if isinstance(each, ast.Name))


def public_names(commits):
    found = {}
    for commit in commits:
        paths = git("ls-tree", "-r", "--name-only", commit, "protocol", "node", "launcher").split()
        for path in paths:
            if path.endswith(".py") and not path.endswith("__main__.py"):
                module = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
                names = defined_in(ast.parse(git("show", f"{commit}:{path}")).body)
                found.setdefault(module, set()).update(n for n in names if "._" not in f".{n}")
    return found


if __name__ == "__main__":
    for module, names in sorted(public_names(sys.argv[1:]).items()):
        print(module, *sorted(names))
