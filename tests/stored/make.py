"""Pickle every object of `objects.py` with a released jaxprox, and record its answers.

    git worktree add ../released abbe62e
    PYTHONPATH=../released python tests/stored/make.py ../released tests/stored/abbe62e

Files that exist are left alone, because they stand for what users have on their disks.
"""

import json
import pickle
import sys
from pathlib import Path

import jax

import jaxprox


def main(release, folder):
    assert Path(jaxprox.__file__).resolve().parents[1] == release.resolve(), jaxprox.__file__
    jax.config.update("jax_enable_x64", True)
    sys.path.insert(0, str(Path(__file__).parents[2]))  # the release has a `tests` of its own
    from tests.stored.objects import answer, catalogue

    folder.mkdir(exist_ok=True)
    for name, kept in catalogue().items():
        if (file := folder / f"{name}.pkl").exists():
            continue
        instance = kept.make()
        try:
            stored = pickle.dumps(instance, protocol=4)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            print(f"{name}: this release cannot pickle it. {error}", flush=True)
            continue
        file.with_suffix(".json").write_text(json.dumps(answer(kept, instance)) + "\n", "utf-8")
        file.write_bytes(stored)
        print(name, flush=True)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
