"""A program written against ffgc 0.1.0. It prints every name, option and key that it relies on.

surface.json is what it printed under that release. Neither file is to change.
"""

import contextlib
import inspect
import io
import json
import re
import sys

import ffgc
from ffgc.cli.main import invoke

MODEL = """
data y[T]
const q = 1
x[0] ~ N([0, 0], eye(2))
for t in range(T) {
    x[t+1] ~ N(x[t], q * eye(2))
    y[t] ~ N(x[t][0], 1)
}
"""


def printed(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert invoke(list(arguments)) == 0
    return out.getvalue()


def keys(record, path=""):
    for key, value in record.items():
        yield f"{path}/{key}"
        if isinstance(value, dict):
            yield from keys(value, f"{path}/{key}")


def members(thing):
    for name in dir(thing):
        if not name.startswith("_"):
            yield name
            if inspect.isfunction(member := inspect.getattr_static(thing, name, None)):
                yield from (f"{name}({argument})" for argument in inspect.signature(member).parameters)


model = ffgc.parse(MODEL, {"y": [1, None]}, set={"q": 2}, name="m.ffg")
compiled = ffgc.compile(model, seed=1, target="numpy", window=0.2)
result = compiled.run(record=True)
things = {"model": model, "compiled": compiled, "options": compiled.options, "result": result}
things |= {"belief": result["x"], "cost": result.cost, "raster": next(iter(result.spikes.values()))}
names = {kind: list(members(thing)) for kind, thing in things.items()}
names["ffgc"] = [name for name in ffgc.__all__ if hasattr(ffgc, name)]
names["json"] = list(keys(result.to_dict()))
for command in ("compile", "run", "check", "draw", "train", "sweep"):
    names[command] = sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", printed(command, "--help"))))
with open("m.ffg", "w") as file:
    file.write(MODEL.replace("y[T]", "y = [1, missing]\nconst T = 2"))
names["plan"] = list(keys(json.loads(printed("compile", "m.ffg", "--format", "json"))))
exact = ["run", "m.ffg", "--backend", "exact", "--set", "q=2", "--format"]
names["exact json"] = list(keys(json.loads(printed(*exact, "json"))))
orders = {
    "csv": printed(*exact, "csv").split()[0].split(","),
    "frame": list(result.to_dataframe().columns),
    "answers": list(result),
    **{
        f.__name__: list(inspect.signature(f).parameters)
        for f in (ffgc.load, ffgc.parse, ffgc.Options, ffgc.Belief)
    },
}
belief = result["x"].exact
numbers = [result.log_evidence, *belief.mean.ravel(), *belief.covariance.ravel(), *belief.index.tolist()]
json.dump({"names": names, "orders": orders, "numbers": numbers}, sys.stdout)
