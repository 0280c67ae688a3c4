"""Mutation test of safety/ and the lease rules: `make mutate`. Exits 1 if a mutant survives.

cosmic-ray makes the mutants; statement deletion and min/max swaps are added here. Each one is run
in a fork of a process that has already collected the tests, which takes a fraction of a second.
A mutant that cannot change behaviour is listed, with the reason, in `equivalent_mutants.toml`.
"""

import ast
import difflib
import os
import re
import signal
import sys
import tomllib
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol
from cosmic_ray.ast import ast_nodes, get_ast
from cosmic_ray.mutating import mutate_code
from cosmic_ray.plugins import get_operator, operator_names

HERE = Path(__file__).parent
ROOT = HERE.parents[1]
SOURCES = [
    *sorted(ROOT.glob("controller/pb_controller/safety/[a-z]*.py")),
    ROOT / "proto/pb_proto/lease.py",
]
TESTS = [HERE / name for name in ("test_guard.py", "test_limits.py", "test_lease.py")]
# Of the many replacements of each operator, those that a person might write by mistake.
OPERATORS = re.compile(
    r"core/(ReplaceBinaryOperator_(Add_Sub|Sub_Add|Mul_Div|Div_Mul|Mod_Mul|BitAnd_BitOr|BitOr_BitAnd)"
    r"|ReplaceComparisonOperator_(Lt_(LtE|Gt)|LtE_(Lt|Gt)|Gt_(GtE|Lt)|GtE_(Gt|Lt)|Eq_NotEq|NotEq_Eq"
    r"|Is_IsNot|IsNot_Is)|ReplaceUnaryOperator_Delete_\w+|AddNot|Replace(True|False|And|Or)With\w+"
    r"|ReplaceBreakWithContinue|NumberReplacer|ZeroIterationForLoop)$"
)
SWAPS = {"minimum": "maximum", "min": "max", "any": "all"}
SWAPS |= {second: first for first, second in SWAPS.items()}
TIME_LIMIT_S = 120


def mutants(source):
    nodes = list(ast_nodes(get_ast(source)))
    for name in filter(OPERATORS.match, operator_names()):
        operator = get_operator(name)()
        count = sum(len(list(operator.mutation_positions(node))) for node in nodes)
        yield from (mutate_code(source, operator, occurrence) for occurrence in range(count))
    for found in re.finditer(rf"\b({'|'.join(SWAPS)})(?=[(.])", source):
        yield source[: found.start()] + SWAPS[found[0]] + source[found.end() :]
    lines = source.splitlines(keepends=True)
    for function in ast.walk(ast.parse(source)):
        for node in ast.walk(function) if isinstance(function, ast.FunctionDef) else ():
            call = isinstance(node, ast.Expr) and isinstance(node.value, ast.Call)
            if call or isinstance(node, ast.Assign | ast.AugAssign | ast.Delete):
                nothing = " " * node.col_offset + "pass\n"
                yield "".join([*lines[: node.lineno - 1], nothing, *lines[node.end_lineno :]])


def behaviour(source):
    """The syntax tree without what cannot run: annotations, docstrings and decorators' options."""
    tree = ast.parse(source)
    for node in ast.walk(tree):
        for part in ("annotation", "returns"):
            if getattr(node, part, None) is not None:
                setattr(node, part, ast.Constant(None))
        if isinstance(node, ast.ClassDef):
            node.decorator_list = []
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
            node.value = ast.Constant(None)
    return ast.dump(tree)


def change(source, mutant):
    lines = difflib.unified_diff(source.splitlines(), mutant.splitlines(), n=0)
    changed = [line for line in list(lines)[2:] if line[0] in "+-"]
    return " ".join(" ".join(line.partition("  #")[0].split()) for line in changed)


def install(path, mutant):
    """Run the mutant as the module, and point everything that imported from it at the result."""
    module = next(m for m in list(sys.modules.values()) if getattr(m, "__file__", "") == str(path))
    before = {id(value): name for name, value in vars(module).items() if callable(value)}
    keep_alive = dict(vars(module))
    exec(compile(mutant, path, "exec"), vars(module))
    for other in list(sys.modules.values()):
        if (
            str(getattr(other, "__file__", "")).startswith(str(ROOT))
            and ".venv" not in other.__file__
        ):
            for name, value in list(vars(other).items()):
                if id(value) in before and other is not module:
                    setattr(other, name, vars(module)[before[id(value)]])
    return keep_alive


def survives(items, path, mutant):
    if (child := os.fork()) == 0:
        passed = False
        try:
            signal.alarm(TIME_LIMIT_S)
            install(path, mutant)
            passed = not any(
                report.failed
                for item, following in zip(items, [*items[1:], None], strict=True)
                for report in runtestprotocol(item, log=False, nextitem=following)
            )
        finally:
            os._exit(not passed)
    return os.waitpid(child, 0)[1] == 0


class Mutation:
    """A pytest plug-in that takes the place of the test run."""

    def __init__(self, sources):
        self.sources, self.unexplained = sources, 0

    def pytest_runtestloop(self, session):
        equivalent = tomllib.loads((HERE / "equivalent_mutants.toml").read_text())
        quick = [item for item in session.items if not hasattr(item.obj, "hypothesis")]
        for path in self.sources:
            source = path.read_text()
            own = {"lease": "test_lease", "limits": "test_limits"}.get(path.stem, "test_guard")
            items = [item for item in quick if item.path.stem == own]
            assert survives(items, path, source), f"the tests fail without a mutation of {path}"
            made = [m for m in dict.fromkeys(mutants(source)) if behaviour(m) != behaviour(source)]
            alive = [change(source, m) for m in made if survives(items, path, m)]
            listed = {one for group in equivalent.get(path.stem, []) for one in group["changes"]}
            unexplained = [one for one in alive if one not in listed]
            print(
                f"{path.name}: {len(made)} mutants, {len(made) - len(alive)} killed, "
                f"{len(alive) - len(unexplained)} equivalent, {len(unexplained)} unexplained",
                *(f"  SURVIVED {one}" for one in unexplained),
                *(f"  listed, but no survivor: {one}" for one in sorted(listed - set(alive))),
                sep="\n",
                flush=True,
            )
            self.unexplained += len(unexplained)
        return True


if __name__ == "__main__":
    mutation = Mutation([path for path in SOURCES if path.stem in sys.argv[1:] or not sys.argv[1:]])
    options = ["-qq", "-s", "--tb=no", "-p", "no:timeout", "-W", "ignore", *map(str, TESTS)]
    status = pytest.main(options, plugins=[mutation])
    sys.exit(bool(status or mutation.unexplained))
