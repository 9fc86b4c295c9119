"""Ways to take a saved file apart and put it together wrongly."""

import copy
import io
import json
import random
import warnings
import zipfile
from pathlib import Path

import numpy as np

FIXTURES = Path(__file__).parent / "fixtures"
VALUES = [None, True, False, -1, 0, 1, 2, 3, 10**9, 10**30, 10**400, 0.5, float("nan"), float("inf"), "", "x", "\ud800"]
VALUES += ["row", "icc", "preb2", "reb1_adj", "two_stage", "float32", [], [[]], [1], ["x"], [None, None], {}, {"x": 1}]
VALUES += [{"kind": "Cases", "levels": [1], "pooled": True}, {"kind": "Wild", "hc": "hc3", "weights": "webb"}]
TYPES = ["?", "i1", "u8", "i8", "f2", "f4", ">f8", "g", "c16", "U3", "S3", "M8[s]", "M8[D]", "m8[ns]", "V8"]
NUMBERS = [np.nan, np.inf, -np.inf, -1, 0, 1, 2, 3, 100, 2 * 10**9, 1e308, 1e-308]


def npy(values):
    """An entry's bytes. Bytes stay as they are, and a dict is a header."""
    if isinstance(values, bytes):
        return values
    buffer = io.BytesIO()
    np.save(buffer, np.frombuffer(json.dumps(values).encode(), np.uint8) if isinstance(values, dict) else values)
    return buffer.getvalue()


def declaring(dtype, shape):
    """The start of an entry, without its values."""
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": False, "shape": shape})
    return buffer.getvalue()


def unpack(path):
    with np.load(path) as archive:
        return dict(archive) | {"header": json.loads(archive["header"].tobytes())}


def pack(parts, method=zipfile.ZIP_STORED):
    """A sound zip of a dict or of pairs, less the parts that are None."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive, warnings.catch_warnings(action="ignore"):
        for name, values in parts.items() if isinstance(parts, dict) else parts:
            if values is not None:
                archive.writestr(f"{name}.npy", npy(values))
    return buffer.getvalue()


def flip(content, bit):
    changed = bytearray(content)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def mutate_bytes(content, random):
    """Overwrite, insert, delete or move a stretch; half the time in the directory."""
    start = random.randrange(random.choice([0, content.index(b"PK\x01\x02")]), len(content))
    length, source = random.choice([1, 2, 4, 8, 60, 500]), random.randrange(len(content))
    new = random.choice([b"", bytes(length), b"\xff" * length, random.randbytes(length), content[source:][:length]])
    return content[:start] + new + content[start + random.choice([0, length, length]) :]


def mutate_parts(parts, random):
    """A file with right checksums, and one entry or header field changed."""
    parts = copy.deepcopy(parts)
    if random.random() < 0.4:
        holder, key = random.choice(list(_fields(parts["header"])))
        if random.random() < 0.15:
            del holder[key]
        else:
            holder[key] = random.choice(VALUES)
    else:
        name = random.choice([name for name in parts if name != "header"])
        with warnings.catch_warnings(action="ignore"):
            parts[name] = _mutate_array(parts[name], random)
        if random.random() < 0.05:
            parts[random.choice(["sequence", "evidence_ranks10", "derived1", *parts])] = parts[name]
    return pack(parts)


def _fields(holder):
    for key in holder if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from _fields(holder[key])


def _mutate_array(values, random):
    def set_values(where):
        values.flat[where] = np.array(random.choice(NUMBERS)).astype(values.dtype)
        return values

    changes = [
        lambda: set_values(random.randrange(values.size)),
        lambda: set_values(random.randrange(values.size)),
        lambda: set_values(slice(None)),
        lambda: values.astype(random.choice(TYPES)),
        lambda: random.choice([values[:0], values[1:], values[..., :-1], values[::-1], values.T, values[None]]),
        lambda: flip(npy(values), random.randrange(8 * 128)),
        lambda: flip(npy(values), random.randrange(8 * len(npy(values)))),
    ]
    try:
        return random.choice(changes)()
    except (ValueError, TypeError, IndexError, RuntimeError, OverflowError):  # the change does not apply: drop it
        return None


def changed(source, changes):
    """A fixture with new entries or header fields. A function is applied to the old value."""
    parts = unpack(FIXTURES / source)
    for place, new in changes.items():
        holder, (*steps, last) = parts, [int(step) if step.isdigit() else step for step in place.split(".")]
        for step in steps:
            holder = holder[step]
        holder[last] = new(holder[last]) if callable(new) else new
    return pack(parts)


def first(value):
    def change(values):
        values = values.astype(np.result_type(values, np.array(value)))
        values.flat[0] = value
        return values

    return change


def mutants(source, count, seed):
    generator, good, parts = random.Random(seed), (FIXTURES / source).read_bytes(), unpack(FIXTURES / source)
    for k in range(count):
        yield mutate_parts(parts, generator) if k % 3 else mutate_bytes(good, generator)
