"""scikit-learn's protocols for an estimator: parameters, cloning, tags, and the error for an unfitted one.

scikit-learn takes a second to import and is optional, so it is imported only where it is itself the caller.
"""

import inspect
import sys
from functools import cache
from typing import Any, Self

from relsql.errors import ModelError, ParameterError, suggestion

_NOT_FITTED = "This KMeans is not fitted yet. Call fit, or KMeans.load."


class Estimator:
    """A clusterer whose parameters are those of its constructor."""

    _estimator_type = "clusterer"  # what scikit-learn read before it had tags, in version 1.6

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the constructor's parameters.

        Parameters
        ----------
        deep : bool, default=True
            Ignored. It is here by scikit-learn's convention.

        Returns
        -------
        dict
            Each parameter's value, by name.

        Examples
        --------
        >>> import relsql
        >>> relsql.KMeans(3).get_params()["n_clusters"]
        3
        """
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **parameters: Any) -> Self:
        """Change parameters. Their values are checked when they are next used.

        Parameters
        ----------
        **parameters
            New values for any of the constructor's parameters.

        Returns
        -------
        KMeans
            This estimator.

        Examples
        --------
        >>> import relsql
        >>> relsql.KMeans().set_params(n_clusters=3)
        KMeans(n_clusters=3)
        """
        for name, value in parameters.items():
            if name not in self.get_params():
                raise ParameterError(
                    f'KMeans has no parameter "{name}". {suggestion(name, self.get_params())}'
                )
            setattr(self, name, value)
        return self

    def __sklearn_clone__(self) -> Self:
        """Copy the parameters as they are. scikit-learn's own `clone` would unfit a model in `init`."""
        return type(self)(**self.get_params())

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        return Tags(
            estimator_type=self._estimator_type,
            target_tags=TargetTags(required=False),
            transformer_tags=TransformerTags(),
            input_tags=InputTags(allow_nan=True, string=True),
        )

    def __repr__(self) -> str:
        defaults = {name: each.default for name, each in inspect.signature(type(self)).parameters.items()}
        changed = [
            f"{name}={value!r}"
            for name, value in self.get_params().items()
            if repr(value) != repr(defaults.get(name))
        ]
        return f"{type(self).__name__}({', '.join(changed)})"


def not_fitted() -> ModelError:
    """The error for an unfitted estimator. If scikit-learn is in use, it is its `NotFittedError` too."""
    exceptions = sys.modules.get("sklearn.exceptions")
    return (_also(exceptions.NotFittedError) if exceptions else ModelError)(_NOT_FITTED)


@cache
def _also(other: type[Exception]) -> type[ModelError]:
    """A `ModelError` that is also an `other`. It has no name to import, so it is pickled as a plain one."""
    members = {"__module__": ModelError.__module__, "__reduce__": lambda self: (ModelError, self.args)}
    return type(ModelError.__name__, (ModelError, other), members)
