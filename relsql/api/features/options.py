"""The options that say how a query's rows become points."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from relsql.api import checks
from relsql.model.model import Model


@dataclass(frozen=True)
class FeatureOptions:
    """How the query's rows become points."""

    scale: str = "standard"
    nulls: str = "drop"
    weight: str | None = None
    per: str | None = None
    ids: tuple[str, ...] = ()
    model: Model | None = None
    """A fitted model, whose features, scaling, categories and imputed values replace the join's own."""
    exact_shares: bool = False
    """Whether each category's share of the rows must be exact, as for the centre of a single cluster."""
    log: tuple[str, ...] | Literal["auto"] = ()
    """The columns whose logarithm is clustered, or "auto" for those that are heavily skewed."""
    feature_weights: Mapping[str, float] = field(default_factory=dict)
    """A factor for the scaled values of some columns, by the names that the user gave."""
    distance: str = "euclidean"
    trim: float = 0.0
    """The share of the rows, those farthest from any centre, that is set aside."""

    def __post_init__(self) -> None:
        checks.choice("scale", self.scale, ("standard", "none"))
        checks.choice("nulls", self.nulls, ("drop", "mean", "error"))
        checks.choice("distance", self.distance, ("euclidean", "cosine"))

    def for_model(self, model: Model) -> "FeatureOptions":
        """Return these options for scoring with a fitted model.

        Missing values are filled in if, and only if, the model was fitted with `nulls="mean"`.
        """
        scoring = replace(self, model=model, distance=model.distance, exact_shares=len(model.centers) == 1)
        if any(each.fill is not None for each in model.inputs):
            return replace(scoring, nulls="mean")
        return replace(scoring, nulls="drop" if self.nulls == "mean" else self.nulls)
