"""A pipeline's earlier steps as the plain data of a model file, and back."""

from __future__ import annotations

from typing import Any

from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted

from gpusvm.estimators.preprocessing import StoredPreprocessing
from gpusvm.estimators.stored_steps import plain_step, restored_step
from gpusvm.estimators.unwrapping import Unwrapped, transforms


def recipe_of(parts: Unwrapped) -> dict[str, Any] | None:
    front = list(parts.front)
    recipe = dict(front.pop(0)[1].recipe) if front and isinstance(front[0][1], StoredPreprocessing) else {}
    if front:
        recipe |= {"steps": [_plain_step(*step) for step in front], "last_step": parts.name}
    return recipe or None


def _plain_step(name: str, step: Any) -> dict[str, Any]:
    if not transforms(step):
        return {"name": name, "kind": "passthrough"}
    try:
        plain = plain_step(step)
    except TypeError as error:
        raise TypeError(
            f"a model file cannot hold {error}, which the step {name!r} needs: docs/files.md lists what it holds. For "
            "this pipeline use joblib.dump, or gpusvm.to_sklearn and then skops or skl2onnx"
        ) from None
    check_is_fitted(step)
    return {"name": name} | plain


def put_together(recipe: dict[str, Any] | None, estimator: Any) -> Any:
    if recipe is None:
        return estimator
    if "steps" not in recipe:
        return make_pipeline(StoredPreprocessing(recipe), estimator)
    encodings = {part: value for part, value in recipe.items() if part not in ("steps", "last_step")}
    steps = [("storedpreprocessing", StoredPreprocessing(encodings))] if encodings else []
    steps += [*((step["name"], _step(step)) for step in recipe["steps"]), (recipe["last_step"], estimator)]
    distinct = len(dict(steps)) == len(steps)  # nested pipelines may have used a name twice
    return Pipeline(steps) if distinct else make_pipeline(*(step for _, step in steps))


def _step(plain: dict[str, Any]) -> Any:
    return "passthrough" if plain["kind"] == "passthrough" else restored_step(plain)
